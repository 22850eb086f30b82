"""The central path of Karimi and Tunçel (2018), (18), and the points near it.

Here the paper's `y` is `−τz`, its `u` is `s`, and its `μ` is `τ²` times ours. The problem is
homogeneous in `(τ, y, μ)`, so each direction is stated as if `τ` were 1.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...presolve import Point, Program, Residual
from ...reductions import largest
from ...shapes import Rows, Scalar
from ...trees import advance
from . import oracles


class Iterate(NamedTuple):
    point: Point
    """The dual has zeros on the first rows of hulls."""
    tau: Scalar
    mu: Scalar
    """On the path, `z = −μ∇Φ(s)`."""
    proximity: Scalar
    """`Ω`: Karimi and Tunçel (2018), (33)."""
    shadow: Rows
    """`∇Φ*(−z/μ)`, which on the path is `s`."""


class Path(NamedTuple):
    """The start, which defines the path: the residuals are `1/τ` times its own."""

    start: Iterate
    residual: Residual
    xi_theta: Scalar
    """`ξθ`, where `θ` is the parameter of `Φ`."""

    def mu_growth(self, iterate: Iterate, d: Point, dtau: Scalar) -> Scalar:
        """The relative change of the paper's `μ`, which is linear in `(τx, τ, y)`: Karimi
        and Tunçel (2018), (19) and (46)."""
        start = self.start.point
        r = self.residual
        change = r.cone @ d.z + r.equality @ d.y
        change -= dtau * (r.cone @ start.z - self.xi_theta * self.start.mu)
        change -= r.dual @ (d.x + dtau * (iterate.point.x - start.x))
        return change / (self.xi_theta * iterate.tau * iterate.mu)


class Direction(NamedTuple):
    d: Point
    """What a step adds to the point, once divided by `1 + dtau`."""
    dtau: Scalar
    """The relative growth of `τ`."""
    dmu: Scalar
    """The relative growth of `τ²μ`."""


def moved(program: Program, iterate: Iterate, direction: Direction) -> Iterate:
    """The update of Karimi and Tunçel (2018), (35), with `α₁ = α₂/(τ + α₂dτ)`.

    The proximity is infinite where the step is not allowed.
    """
    tau_ratio = 1 + direction.dtau
    point = program.reset_masked(advance(iterate.point, 1 / tau_ratio, direction.d))
    mu = iterate.mu * (1 + direction.dmu) / tau_ratio**2
    proximity, shadow = oracles.proximity(program, point.s, -point.z / mu)
    is_allowed = (tau_ratio > 0) & jnp.isfinite(largest(point.x, point.y))
    proximity = jnp.where(is_allowed, proximity, jnp.inf)
    return Iterate(point, iterate.tau * tau_ratio, mu, proximity, shadow)
