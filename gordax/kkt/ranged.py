"""Newton systems with two-sided rows, whose own variables are eliminated first.

A row `Cx + at = 0`, with the weight `B` of its bounds on `t`, is then one row of the
orthant with the weight `B/a²`. Where the limits are equal, `a` is zero, and the weight is
as large as the float type lets refinement undo. The slacks of a soft row enter it as `t`
does, and the inverses of their weights add up.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cones import DiagonalMetric, Product, ProductMetric
from ..linalg.matrices import Widened, packed, row_range, stacked
from ..presolve import Point, Program, ProximalWeights
from ..trees import Scalar
from .gram import bound_weights, without_bounds
from .regularisation import DUAL_REG, EQUAL_LIMITS_REG_POWER, RANGE_REG_POWER
from .system import Factored, NewtonSystem


class RangedSystem(NewtonSystem):
    inner: NewtonSystem

    def __init__(self, program: Program, system: Callable[[Program], NewtonSystem]):
        self.program = program
        self.inner = system(_narrowed(program))
        self.solver, self.is_small = self.inner.solver, self.inner.is_small
        self.has_spare_digits = False

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        program = self.program
        (n, p, _) = self.inner.program.layout
        own = penalty.equalities[p:]
        a = _tail(program)
        is_equality = jnp.all(a == 0, axis=0)
        eps = program.eps
        share = DUAL_REG * program.eps
        if not self.inner.has_spare_digits:
            share = jnp.where(
                is_equality, eps**EQUAL_LIMITS_REG_POWER, eps**RANGE_REG_POWER
            )
        B = bound_weights(program, metric)[n:]
        delta = share * reg_factor / own
        if penalty.delta is not None:
            delta = jnp.where(is_equality, penalty.delta[p:], delta)
        # A fixed variable has an empty column, which any weight leaves at zero.
        B = jnp.where(a == 0, 1, jnp.maximum(B.reshape(a.shape), program.masked_dual))
        others = delta[None] + _of_the_others(a * a / B)
        pivot = a * a + others * B
        (orthant, *curved) = metric.parts
        assert isinstance(orthant, DiagonalMetric)
        orthant = DiagonalMetric(_inward(program, orthant.diagonal, B[0] / pivot[0]))
        weight = metric.weight
        if weight is not None:
            weight = _inward(program, weight, jnp.ones_like(own))
        if near is not None:
            z, s = (_inward(program, v, near.y[p:]) for v in (near.z, near.s))
            near = Point(near.x[:n], near.y[:p], z, s)
        narrowed = ProductMetric(self.inner.program.cones, (orthant, *curved), weight)
        penalty = ProximalWeights(
            penalty.equalities[:p],
            _inward(program, penalty.rows, own),
            None if penalty.proximal is None else penalty.proximal[:n],
            None if penalty.delta is None else penalty.delta[:p],
        )
        inner = self.inner.factor(narrowed, reg_factor, near, penalty)
        return _Ranged(program, metric, inner, delta, B, others, pivot)  # pyright: ignore


class _Ranged(Factored):
    inner: Factored
    shift: Float[Array, " ranges"]
    weights: Float[Array, "blocks ranges"]
    others: Float[Array, "blocks ranges"]
    """For each variable, `δ` plus the `a²/B` of the others in its row."""
    pivot: Float[Array, "blocks ranges"]

    @property
    def has_exact_rows(self) -> bool:
        return self.inner.has_exact_rows

    def delta(self) -> Float[Array, " p"]:
        return jnp.append(self.inner.delta(), self.shift)

    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        a = _tail(self.program)
        (n, p, _) = self.inner.program.layout
        k = program.ranges
        f = without_bounds(program, H, rhs)[n:]
        f = jnp.where(a == 0, 0, f.reshape(a.shape))
        rest = _of_the_others(a * f / self.weights)
        z = _inward(program, rhs.z, rhs.y[p:])
        s = _inward(program, rhs.s, ((a * f + self.weights * rest) / self.pivot)[0])
        d = self.inner.solve(Point(rhs.x[:n], rhs.y[:p], z, s))
        start = 2 * n
        dt = (a * (d.s[None, start : start + k] - rest) + self.others * f) / self.pivot
        dx = jnp.append(d.x, dt)
        dy = jnp.append(d.y, d.z[start : start + k])
        bounds = jnp.concatenate([-dx, dx, jnp.zeros_like(d.s[start + k :])])
        ds = rhs.z - program.masked(bounds)
        dz = rhs.s - H.mv(ds)
        skip = program.bound_rows
        both = (dz, d.z), (ds, d.s)
        dz, ds = (jnp.append(v[:skip], w[start + k :]) for v, w in both)
        return Point(dx, dy, dz, ds)


def _of_the_others(values: Float[Array, "blocks ranges"]) -> Array | int:
    """For each block, the sum of all others. The total less its own would cancel."""
    return sum(jnp.roll(values, shift, axis=0) for shift in range(1, len(values)))


def _tail(program: Program) -> Float[Array, "blocks ranges"]:
    assert isinstance(program.A, Widened) and program.A.tail is not None
    return program.A.tail


def _inward(program: Program, rows: Array, ranges: Array) -> Array:
    """The bounds of the user's variables, then `ranges`, and then the rows of `G`."""
    width = program.c.size
    n = program.c.size - program.range_variables
    parts = rows[:n], rows[width : width + n], ranges, rows[2 * width :]
    return jnp.concatenate([part for part in parts if part.size])


def _narrowed(program: Program) -> Program:
    """The program in the user's variables, with each two-sided row as one of `G`."""
    A = program.A
    G = program.G
    P = getattr(program.P, "core", None)
    assert isinstance(A, Widened) and isinstance(G, Widened)
    A = A.core
    G = G.core
    k = program.ranges
    orthant = program.cones.orthant - 2 * program.range_variables + k
    n = program.c.size - program.range_variables
    p = program.b.size - k
    return program.replace(
        P=P,
        c=program.c[:n],
        A=packed(row_range(A, 0, p)),
        b=program.b[:p],
        G=packed(stacked(row_range(A, p, p + k), G)),
        h=_inward(program, program.h, program.b[p:]),
        cones=Product(orthant, program.cones.stacks, ()),
        row_mask=_inward(program, program.row_mask, jnp.ones(k, bool)),
        ranges=0,
    )
