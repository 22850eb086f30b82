"""Newton systems with two-sided rows, whose own variables are eliminated first.

A row `Cx + at = 0`, with the weight `B` of its bounds on `t`, is then one row of the
orthant with the weight `B/a²`. Where the limits are equal, `a` is zero, and the weight is
as large as the float type lets refinement undo. The slacks of a soft row enter it as `t`
does, and the inverses of their weights add up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cones import ProductMetric
from ..linalg.matrices import Widened, packed, row_range, stacked
from ..presolve import Point, Program, ProximalWeights
from ..shapes import Scalar
from .bounds import bound_weights, without_bounds
from .reduced import ReducedSystem, Reduction
from .regularisation import DUAL_REG, EQUAL_LIMITS_REG_POWER, RANGE_REG_POWER
from .system import Factored, NewtonSystem

Ranges = Float[Array, " ranges"]
"""An entry for each two-sided row."""
RangeVariables = Float[Array, "blocks ranges"]
"""An entry for each of their variables: the first block is `t`, and the others are slacks."""


class RangedSystem(ReducedSystem):
    def __init__(self, program: Program, system: Callable[[Program], NewtonSystem]):
        n = program.c.size - program.range_variables
        reduction = Reduction(program, n, program.b.size - program.ranges)
        inner = system(_inner_program(program, reduction))
        super().__init__(program, reduction, inner, has_spare_digits=False)

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Point | None,
        proximal_weights: ProximalWeights,
    ) -> Factored:
        reduction = self.reduction
        delta = self._delta(reg_factor, proximal_weights)
        elimination = _Elimination.of(self.program, metric, delta)
        inner_metric = reduction.metric(
            self.inner.program.cones,
            metric,
            metric.parts[1:],
            elimination.row_weights(),
        )
        if near is not None:
            near = reduction.point(near, near.s, near.y[reduction.p :])
        inner = self.inner.factor(
            inner_metric, reg_factor, near, reduction.proximal_weights(proximal_weights)
        )
        return _Ranged(self.program, metric, reduction, inner, delta, elimination)

    def _delta(self, reg_factor: Scalar, proximal_weights: ProximalWeights) -> Ranges:
        """The dual regularisation of each row, which limits its weight."""
        eps = self.program.eps
        p = self.reduction.p
        has_equal_limits = jnp.all(_coefficients(self.program) == 0, axis=0)
        if self.inner.has_spare_digits:
            share = DUAL_REG * eps
        else:
            share = jnp.where(
                has_equal_limits, eps**EQUAL_LIMITS_REG_POWER, eps**RANGE_REG_POWER
            )
        delta = share * reg_factor / proximal_weights.equalities[p:]
        if proximal_weights.delta is None:
            return delta
        return jnp.where(has_equal_limits, proximal_weights.delta[p:], delta)


class _Elimination(NamedTuple):
    """Each variable has `B dt + a dy = f`, and each row `C dx + Σ a dt − δ dy = rhs.y`.

    The methods take the coefficients `a`, which stay in the program.
    """

    B: RangeVariables
    others: RangeVariables
    """For each variable, `δ` plus the `a²/B` of the others in its row."""
    pivot: RangeVariables
    """`a² + others · B`."""

    @staticmethod
    def of(program: Program, metric: ProductMetric, delta: Ranges) -> "_Elimination":
        a = _coefficients(program)
        B = bound_weights(program, metric)[program.c.size - a.size :].reshape(a.shape)
        # A fixed variable has an empty column, which any weight leaves at zero.
        B = jnp.where(a == 0, 1, jnp.maximum(B, program.masked_dual))
        others = delta[None] + _sum_of_others(a * a / B)
        return _Elimination(B, others, a * a + others * B)

    def row_weights(self) -> Ranges:
        """`1/(δ + Σ a²/B)`."""
        return self.B[0] / self.pivot[0]

    def row_rhs(
        self, a: RangeVariables, f: RangeVariables, f_others: RangeVariables | int
    ) -> Ranges:
        """`Σ af/B`, times the row's weight. `f_others` leaves each variable's term out."""
        return ((a * f + self.B * f_others) / self.pivot)[0]

    def steps(
        self,
        a: RangeVariables,
        f: RangeVariables,
        f_others: RangeVariables | int,
        ds: Float[Array, "1 ranges"],
    ) -> RangeVariables:
        """`dt`, from the step `ds` in the slack of the orthant's row."""
        return (a * (ds - f_others) + self.others * f) / self.pivot


class _Ranged(Factored):
    reduction: Reduction
    inner: Factored
    row_delta: Ranges
    elimination: _Elimination

    @property
    def has_exact_rows(self) -> bool:
        return self.inner.has_exact_rows

    def delta(self) -> Float[Array, " p"]:
        return jnp.append(self.inner.delta(), self.row_delta)

    def solve(self, rhs: Point) -> Point:
        elimination = self.elimination
        a = _coefficients(self.program)
        f = without_bounds(self.program, self.metric, rhs)[self.reduction.n :]
        f = jnp.where(a == 0, 0, f.reshape(a.shape))
        f_others = _sum_of_others(a * f / elimination.B)

        row_rhs = elimination.row_rhs(a, f, f_others)
        d = self.inner.solve(self.reduction.point(rhs, rhs.s, row_rhs))

        dt = elimination.steps(a, f, f_others, d.s[None, self._new_rows])
        return self._outer_direction(rhs, d, dt)

    @property
    def _new_rows(self) -> slice:
        """Where the inner program has the two-sided rows."""
        start = self.inner.program.bound_rows
        return slice(start, start + self.program.ranges)

    def _outer_direction(self, rhs: Point, d: Point, dt: RangeVariables) -> Point:
        """The bounds follow from `dx`, and the rows of `G` are those of the inner `d`."""
        program = self.program
        rows_of_G = slice(self._new_rows.stop, None)
        dx = jnp.append(d.x, dt)
        dy = jnp.append(d.y, d.z[self._new_rows])
        image = jnp.concatenate([-dx, dx, jnp.zeros_like(d.s[rows_of_G])])
        bound_ds = rhs.z - program.masked(image)
        bound_dz = rhs.s - self.metric.mv(bound_ds)
        dz = jnp.append(bound_dz[: program.bound_rows], d.z[rows_of_G])
        ds = jnp.append(bound_ds[: program.bound_rows], d.s[rows_of_G])
        return Point(dx, dy, dz, ds)


def _sum_of_others(values: RangeVariables) -> RangeVariables | int:
    """For each block, the sum of all others. The total less its own would cancel."""
    return sum(jnp.roll(values, shift, axis=0) for shift in range(1, len(values)))


def _coefficients(program: Program) -> RangeVariables:
    assert isinstance(program.A, Widened) and program.A.tail is not None
    return program.A.tail


def _inner_program(program: Program, reduction: Reduction) -> Program:
    """The program in the user's variables, with each two-sided row as one of `G`."""
    assert isinstance(program.A, Widened) and isinstance(program.G, Widened)
    P = program.P.core if isinstance(program.P, Widened) else None
    A = row_range(program.A.core, 0, reduction.p)
    C = row_range(program.A.core, reduction.p, program.b.size)
    G = stacked(C, program.G.core)
    return reduction.program(program, P, packed(A), packed(G)).replace(ranges=0)
