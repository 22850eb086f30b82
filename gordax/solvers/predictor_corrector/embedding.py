"""Newton directions of the homogeneous embedding (Goulart and Chen, 2024).

Its unknowns are `(x, y, z, s, τ, κ)`, and only their ray matters, so `τ` is kept at 1. A
direction is then `Δτ` times the iterate, plus a part `d` that leaves `τ` alone. Every
right-hand side for `d` is as small as the residuals or the gap, which avoids the
cancellation of solving for `(c, b, h)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ... import tuning
from ...cones.base import Scaling
from ...kkt import Factored, NewtonSystem, factor_at
from ...presolve import DataNorms, Equations, Point, moderated
from ...trees import Flag, Scalar, advance, reduce_together
from .iterate import Iterate
from .lengths import admitted_step, shrink_rate


class Target(NamedTuple):
    """What a step should achieve."""

    centring: Flag | bool
    """Whether to hold `τ`, and take a Newton step to the central point at `mu`."""
    mu: Scalar
    """That `μ`; when following the path, the least that the step may aim at."""
    tolerance: Scalar
    """The relative residual that is good enough; zero asks for round-off."""

    @property
    def removed(self) -> Scalar:
        """The share of the residuals that a centring step removes: all, or none."""
        return (self.tolerance == 0).astype(self.tolerance.dtype)


class Direction(NamedTuple):
    d: Point
    rhs: Equations
    """What `d` makes of `dz + H ds`, apart from its `share` of the constant direction."""
    share: Scalar
    dkappa: Scalar
    dtau: Scalar
    length: Scalar
    proximity: Scalar
    """To the central path at that length, of the cones that were searched."""


class Embedding(NamedTuple):
    """The embedding, linearised at an iterate."""

    iterate: Iterate
    centring: Flag | bool
    scalings: tuple[Scaling, ...]
    factored: Factored
    constant_rhs: Point
    """`(−r, −2z)`: the right-hand side of which each direction has a share."""
    constant: Point
    """Its solution."""
    inverse_pivot: Scalar
    """One over the coefficient of that share in the equation of the gap."""
    allowed: Equations | None
    """The error that a direction may leave in each equation, where that is tested."""

    @staticmethod
    def at(
        system: NewtonSystem,
        norms: DataNorms,
        iterate: Iterate,
        target: Target,
        reg_factor: Scalar,
    ) -> "Embedding":
        program = system.program
        point = iterate.point
        kappa = iterate.kappa
        follows = ~jnp.asarray(target.centring)
        tolerance = target.tolerance
        r = iterate.relaxed_residual(program, norms, tolerance, follows)
        scalings, metric = program.cones.scaling(point.s, point.z)
        # At the start there are no terms yet, and μ stands in for them.
        measures = iterate.measures
        least = jnp.minimum(iterate.mu, 1)
        factored = factor_at(system, metric, norms, point, measures, reg_factor, least)
        rhs = point.holding(-r, jnp.where(program.is_cone_row, -2 * point.vector, 0))
        shift = jnp.where(follows, iterate.relaxed_equalities(factored, tolerance), 0)
        shift = program.layout.on_equalities(shift)
        constant = factored.solve(point.holding(shift - r, rhs.slacks))
        pivot = kappa - _gap_change(constant, rhs, -point.slacks * point.vector)
        allowed = None
        if not system.is_small:
            sizes = norms.sizes(measures)
            allowed = tuning.INEXACT * jnp.abs(r) + program.eps / 2 * sizes
            allowed += tolerance / tuning.NEAR * moderated(program, sizes)
        inverse = 1 / jnp.maximum(pivot, kappa)
        centring = target.centring
        return Embedding(
            iterate, centring, scalings, factored, rhs, constant, inverse, allowed
        )

    def direction(
        self, goal: Array, kappa_goal: Scalar, removed: Scalar, last: Direction | None
    ) -> Direction:
        """Solve `dz + H ds = goal − z`, with the residuals falling by `removed`.

        Only the change from the `last` direction is solved for, with that one's defect.
        So each corrector is also a round of iterative refinement.
        """
        point = self.iterate.point
        kappa = self.iterate.kappa
        centring = self.centring
        factored = self.factored
        constant_rhs = self.constant_rhs
        own = point.layout.on_rows(goal) + (1 / 2 - removed) * constant_rhs.slacks
        rhs = point.holding(jnp.zeros_like(own), own)
        if last is None:
            d = factored.solve(rhs)
        else:
            left = factored.defect(advance(rhs, last.share, constant_rhs), last.d)
            d = factored.solve(left.holding(left.vector, own - last.rhs))
            d = advance(advance(last.d, -last.share, self.constant), 1.0, d)
        share = kappa_goal + (2 * removed - 1) * kappa
        share += _gap_change(d, constant_rhs, point.slacks * own)
        # A failed solve shows in the share, which spares a pass over the direction.
        share = jnp.where(centring, removed + 0 * share, share * self.inverse_pivot)
        dtau = share - removed
        dkappa = jnp.where(centring, 0, kappa_goal - (1 + 2 * dtau) * kappa)

        d = advance(d, share, self.constant)
        if last is not None and self.allowed is not None:
            d = factored.refine(advance(rhs, share, constant_rhs), d, self.allowed)
        one = jnp.ones_like(kappa)
        return Direction(d, own, share, dkappa, dtau, length=one, proximity=0 * one)

    def second_order(self, direction: Direction) -> tuple[Array, Scalar]:
        """The terms that a full step leaves in the cones' equations, and in `τκ = μ`."""
        program = self.factored.program
        dtau = direction.dtau
        cones = program.cones
        d = advance(direction.d, dtau, self.iterate.point)
        terms = cones.join(lambda c, *a: c.correction(*a), self.scalings, d.s, d.z)
        dkappa = direction.dkappa + dtau * self.iterate.kappa
        return program.masked(terms), dtau * dkappa

    def limited(self, direction: Direction, fraction: Scalar, rough: bool) -> Direction:
        """The direction, with this `fraction` of the length that the cones allow."""
        cones = self.factored.program.cones
        scalings = self.scalings
        at = self.iterate
        d = direction.d
        dtau = direction.dtau
        rate = jnp.maximum(
            shrink_rate(cones, scalings, d), -direction.dkappa / at.kappa
        )
        longest = fraction / jnp.maximum(rate - dtau, fraction)
        length, width = admitted_step(
            cones, scalings, at.point, d, longest, dtau, rough
        )
        return direction._replace(length=length, proximity=width)


def _gap_change(d: Point, rhs: Point, more: Equations) -> Scalar:
    """How `d` enters the equation of the gap, plus the sum of `more`."""
    terms = d.vector * rhs.vector
    return reduce_together([more + jnp.where(d.layout.is_column, -terms, terms)])[0][0]
