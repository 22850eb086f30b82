"""The function `Φ` of (4.8), for problems with free variables and any `G`.

    Φ = F(X) + F*(S) − ln w,    X = X̄ + τh − Gx,    S = S̄ + z,
    w = 1 − cᵀx − bᵀy − hᵀz − ετ,    over  Ax = τb  and  Aᵀy + Gᵀz + τc = 0.

`X̄` and `S̄` are the reference points. With `G = −I` and `h = 0` this is the paper's `Φ`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...kkt import NewtonSystem
from ...presolve.program import Point, Program
from ...trees import Scalar, advance, times
from ..base import Task
from ..start import resting
from ..two_barriers.local import Local, joint_slope
from ..two_barriers.pair import Coupled, Pair
from ..two_barriers.side import Regularisation, mean_gap, metric_rhs
from .face import Face


class Iterate(NamedTuple):
    """`X`, `S` and `w` are carried, since their definitions cancel terms as large as `τ`."""

    u: Point
    """`(x, y, S, X)`."""
    tau: Scalar
    w: Scalar

    @staticmethod
    def origin(reference: Point) -> "Iterate":
        zero = jnp.zeros((), reference.x.dtype)
        u = Point(0 * reference.x, 0 * reference.y, reference.z, reference.s)
        return Iterate(u, zero, zero + 1)

    @staticmethod
    def central(program: Program, pair: Point) -> "Iterate":
        """For references that are feasible, the minimiser whose pair is this central one."""
        tau = 1 / mean_gap(program, pair)
        return Iterate(resting(program, times(tau, pair)), tau, 0 * tau + 1)


class Direction(NamedTuple):
    change: Iterate
    multipliers: Point
    k: Scalar

    def recovered(self) -> Point:
        """(4.10), linearised: it is feasible with gap `ε` even far from the minimiser."""
        return times(1 / self.k, self.multipliers)


class Model(NamedTuple):
    """`Φ` to second order at an iterate."""

    program: Program
    at: Iterate
    face: Face
    local: Local
    pair: Pair

    @staticmethod
    def of(
        task: Task,
        system: NewtonSystem,
        at: Iterate,
        face: Face,
        epsilon: Scalar,
        reg_factor: Scalar,
        is_at_floor: Array | bool = False,
    ) -> "Model":
        program = task.program
        size = jnp.maximum(jnp.abs(at.tau), 1)
        local = face.local(program, at.u)
        near = Regularisation.at(task, times(1 / size, at.u), reg_factor)
        sides = near.sides(system, local.metric, local.inverse, face.within(at.u))
        pair = Pair(program, *sides, near.point, epsilon, at.w**-2, 0.0, is_at_floor)
        return Model(program, at, face, local, pair)

    def directions(self, *guesses: Point) -> list[Direction]:
        """Newton's direction, and what a unit of `t` in (6.3) adds to it for a guess.

        On the constraints, `⟨g, u⟩` of (6.2) is `⟨z̃, X⟩ + ⟨s̃, S⟩ + w` plus a constant.
        """
        program = self.program
        (u, tau, w) = self.at
        local = self.local

        def descent(primal: Scalar, dual: Scalar, k: Scalar) -> Coupled:
            primal = self.face.kept(primal)
            dual = self.face.kept(dual)
            both = metric_rhs(program, primal), metric_rhs(program, dual)
            return Coupled(*both, 0 * tau, k)

        def direction(d: Coupled, descent: Coupled) -> Direction:
            change = Iterate(d.step, d.tau, (descent.k - d.k) * w**2)
            return Direction(change, d.multipliers, d.k)

        rhs = [descent(local.descent_s, u.z, 1 / w)]
        rhs += [descent(-g.z, -local.inverse.mv(g.s), 0 * w - 1) for g in guesses]
        newton, *tilts = map(direction, self.pair.solve(*rhs), rhs)
        return [newton] + [
            Direction(d.change, advance(d.multipliers, 1.0, guess), d.k + 1)
            for d, guess in zip(tilts, guesses, strict=True)
        ]

    def norm(self, d: Direction) -> Scalar:
        barriers = self.local.squared_norm(self.face.within(d.change.u))
        return jnp.sqrt(barriers + (d.change.w / self.at.w) ** 2)

    def slope(self, d: Direction, length: Scalar) -> Scalar:
        w = self.at.w + length * d.change.w
        u = self.face.within(self.at.u, 1)
        du = self.face.within(d.change.u)
        cones = joint_slope(self.program, u, du, length)
        return jnp.where(w > 0, cones - d.change.w / w, jnp.inf)
