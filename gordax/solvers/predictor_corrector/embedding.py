"""Newton directions of the homogeneous embedding (Goulart and Chen, 2024).

Its unknowns are `(x, y, z, s, τ, κ)`, and only their ray matters, so `τ` is kept at 1. A
direction is then `Δτ` times the iterate, plus a part `d` that leaves `τ` alone. Every
right-hand side for `d` is as small as the residuals or the gap, which avoids the
cancellation of solving for `(c, b, h)`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ... import tuning
from ...cones import Cone, Scaling
from ...kkt import Factored, NewtonSystem, factor_at
from ...presolve import DataNorms, Equations, Point, Program, moderated
from ...reductions import reduce_together
from ...shapes import Rows, Scalar
from ...trees import advance
from .iterate import Iterate
from .target import Target


class Direction(NamedTuple):
    d: Point
    complementarity: Equations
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
    target: Target
    scalings: tuple[Scaling, ...]
    centre: Rows
    """`−∇F(s)`, which `z/μ` equals on the central path."""
    factored: Factored
    constant_rhs: Point
    """`(−r, −2z)`: the right-hand side of which each direction has a share."""
    constant: Point
    """Its solution."""
    inverse_pivot: Scalar
    """One over the coefficient of that share in the equation of the gap."""
    allowed_defect: Equations | None
    """The error that a direction may leave in each equation, where that is tested."""

    @staticmethod
    def at(
        system: NewtonSystem,
        norms: DataNorms,
        iterate: Iterate,
        target: Target,
        reg_factor: Scalar,
    ) -> "Embedding":
        """Factor the Newton system, and solve for the constant direction."""
        program = system.program
        point = iterate.point
        scalings, metric = program.cones.scaling(point.s, point.z)
        # At the start there are no terms yet, and μ stands in for them.
        least_size = jnp.minimum(iterate.mu, 1)
        factored = factor_at(
            system, metric, norms, point, iterate.measures, reg_factor, least_size
        )

        r = iterate.relaxed_residual(program, norms, target)
        rhs = point.holding(-r, jnp.where(program.is_cone_row, -2 * point.vector, 0))
        relaxation = program.layout.on_equalities(
            iterate.relaxed_equalities(factored, target)
        )
        constant = factored.solve(point.holding(relaxation - r, rhs.slacks))
        pivot = iterate.kappa - _gap_change(constant, rhs, -point.slacks * point.vector)

        allowed_defect = None
        if not system.is_small:
            allowed_defect = _allowed_defect(
                program, r, norms.sizes(iterate.measures), target
            )
        centre = program.cones.join(lambda _, scaling: scaling.centre, scalings)
        return Embedding(
            iterate=iterate,
            target=target,
            scalings=scalings,
            centre=program.masked(centre),
            factored=factored,
            constant_rhs=rhs,
            constant=constant,
            inverse_pivot=1 / jnp.maximum(pivot, iterate.kappa),
            allowed_defect=allowed_defect,
        )

    def direction(
        self,
        z_goal: Rows,
        kappa_goal: Scalar | float,
        residual_share: Scalar | float,
        last: Direction | None,
    ) -> Direction:
        """Solve `dz + H ds = z_goal − z` and `dκ + κ dτ = kappa_goal − κ`, with this share
        of the residuals removed. Its length is yet to be found."""
        point = self.iterate.point
        kappa = self.iterate.kappa
        is_centring = self.target.is_centring
        complementarity = point.layout.on_rows(z_goal)
        complementarity += (1 / 2 - residual_share) * self.constant_rhs.slacks
        rhs = point.holding(jnp.zeros_like(complementarity), complementarity)
        d = self.factored.solve(rhs) if last is None else self._solved_from(last, rhs)

        # The equation of the gap gives the share of the constant direction, and so dτ.
        excess = kappa_goal + (2 * residual_share - 1) * kappa
        excess += _gap_change(d, self.constant_rhs, point.slacks * complementarity)
        # A failed solve must show in the share, which spares a pass over the direction.
        share_with_tau_held = residual_share + 0 * excess
        share = jnp.where(is_centring, share_with_tau_held, excess * self.inverse_pivot)
        dtau = share - residual_share
        dkappa = jnp.where(is_centring, 0, kappa_goal - (1 + 2 * dtau) * kappa)

        d = advance(d, share, self.constant)
        if last is not None and self.allowed_defect is not None:
            whole_rhs = advance(rhs, share, self.constant_rhs)
            d = self.factored.refine(whole_rhs, d, self.allowed_defect)
        return Direction(
            d,
            complementarity,
            share,
            dkappa,
            dtau,
            length=jnp.ones_like(kappa),
            proximity=jnp.zeros_like(kappa),
        )

    def goals_of(
        self, direction: Direction, residual_share: Scalar | float
    ) -> tuple[Rows, Scalar]:
        """The `z_goal` and the `kappa_goal` that this direction was solved for."""
        constant = (1 / 2 - residual_share) * self.constant_rhs.slacks
        z_goal = direction.d.layout.rows(direction.complementarity - constant)
        return z_goal, direction.dkappa + (1 + 2 * direction.dtau) * self.iterate.kappa

    def second_order(self, direction: Direction) -> tuple[Rows, Scalar]:
        """The terms that a full step leaves in the cones' equations, and in `τκ = μ`
        (Dahl and Andersen, 2022)."""

        def correction(cone: Cone, scaling: Scaling, ds: Rows, dz: Rows) -> Rows:
            return cone.correction(scaling, ds, dz)

        program = self.factored.program
        d = advance(direction.d, direction.dtau, self.iterate.point)
        terms = program.cones.join(correction, self.scalings, d.s, d.z)
        dkappa = direction.dkappa + direction.dtau * self.iterate.kappa
        return program.masked(terms), direction.dtau * dkappa

    def _solved_from(self, last: Direction, rhs: Point) -> Point:
        """Solve only for the change from the `last` direction, with that one's defect.

        So each corrector is also a round of iterative refinement.
        """
        defect = self.factored.defect(
            advance(rhs, last.share, self.constant_rhs), last.d
        )
        change = self.factored.solve(
            defect.holding(defect.vector, rhs.slacks - last.complementarity)
        )
        return advance(advance(last.d, -last.share, self.constant), 1.0, change)


def _allowed_defect(
    program: Program, r: Equations, sizes: Equations, target: Target
) -> Equations:
    allowed = tuning.REFINEMENT_RESIDUAL_SHARE * jnp.abs(r) + program.eps / 2 * sizes
    negligible = target.tolerance / tuning.REFINEMENT_TOLERANCE_RATIO
    return allowed + negligible * moderated(program, sizes)


def _gap_change(d: Point, rhs: Point, more: Equations) -> Scalar:
    """How `d` enters the equation of the gap, plus the sum of `more`."""
    terms = d.vector * rhs.vector
    (total,), _ = reduce_together([more + jnp.where(d.layout.is_column, -terms, terms)])
    return total
