"""What the systems share that eliminate a program's last variables before they factor.

Those are the slacks of soft constraints, and the variables of two-sided rows. Their bounds
go with them, and an inner system takes the program that is left.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from ..cones import DiagonalMetric, Metric, Product, ProductMetric
from ..linalg.matrices import Matrix
from ..presolve import Point, Program, ProximalWeights
from ..shapes import Rows
from .system import NewtonSystem

NewRows = Float[Array, " new"]
"""An entry for each equality that becomes a row of the orthant."""


class Reduction(eqx.Module):
    """The map from a program's vectors to those of the inner program.

    Its first `n` variables and `p` equalities stay. Each later equality becomes a row of
    the orthant, between the bounds and the rows of `G`.
    """

    n: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    outer_n: int = eqx.field(static=True)
    outer_bound_rows: int = eqx.field(static=True)

    def __init__(self, program: Program, n: int, p: int):
        self.n = n
        self.p = p
        self.outer_n = program.c.size
        self.outer_bound_rows = program.bound_rows

    def rows(
        self, rows: Shaped[Array, " rows"], new: Shaped[Array, " new"] | None = None
    ) -> Shaped[Array, " inner"]:
        """The bounds of the variables that stay, the `new` rows, and the rows of `G`."""
        starts = range(0, self.outer_bound_rows, self.outer_n)
        parts = [rows[start : start + self.n] for start in starts]
        if new is not None:
            parts.append(new)
        parts.append(rows[self.outer_bound_rows :])
        return jnp.concatenate([part for part in parts if part.size])

    def program(
        self, program: Program, P: Matrix | None, A: Matrix, G: Matrix
    ) -> Program:
        """The inner program, given its matrices."""
        new_rows = program.b.size - self.p
        bound_rows = len(program.bounds) * self.n
        orthant = program.cones.orthant - program.bound_rows + bound_rows + new_rows
        return program.replace(
            P=P,
            c=program.c[: self.n],
            A=A,
            b=program.b[: self.p],
            G=G,
            h=self.rows(program.h, program.b[self.p :]),
            cones=Product(orthant, program.cones.stacks, ()),
            row_mask=self.rows(program.row_mask, jnp.ones(new_rows, bool)),
        )

    def point(self, point: Point, s: Rows, new_s: NewRows | None = None) -> Point:
        """The inner point with these slacks. The last of `y` go with their equalities."""
        z = self.rows(point.z, point.y[self.p :])
        return Point(point.x[: self.n], point.y[: self.p], z, self.rows(s, new_s))

    def metric(
        self,
        cones: Product,
        metric: ProductMetric,
        curved: Sequence[Metric],
        new_weights: NewRows | None = None,
    ) -> ProductMetric:
        """The metric of the inner `cones`, with these parts for the curved ones."""
        orthant = DiagonalMetric(self.rows(metric.orthant, new_weights))
        weight = metric.weight
        if weight is not None:
            ones = None if new_weights is None else jnp.ones_like(new_weights)
            weight = self.rows(weight, ones)
        return ProductMetric(cones, (orthant, *curved), weight)

    def proximal_weights(self, proximal_weights: ProximalWeights) -> ProximalWeights:
        return ProximalWeights(
            proximal_weights.equalities[: self.p],
            self.rows(proximal_weights.rows, proximal_weights.equalities[self.p :]),
            None
            if proximal_weights.proximal is None
            else proximal_weights.proximal[: self.n],
            None
            if proximal_weights.delta is None
            else proximal_weights.delta[: self.p],
        )


class ReducedSystem(NewtonSystem):
    """A system that leaves the factorisation to the `inner` one."""

    reduction: Reduction
    inner: NewtonSystem

    def __init__(
        self,
        program: Program,
        reduction: Reduction,
        inner: NewtonSystem,
        has_spare_digits: bool,
    ):
        self.program = program
        self.reduction = reduction
        self.inner = inner
        self.solver = inner.solver
        self.is_small = inner.is_small
        self.has_spare_digits = has_spare_digits

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    @property
    def forms_metric(self) -> bool:
        return self.inner.forms_metric
