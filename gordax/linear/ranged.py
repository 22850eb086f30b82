"""Newton systems with two-sided rows, whose own variables are eliminated first.

A row `Cx + at = 0`, with the weight `B` of its bounds on `t`, is then one row of the
orthant with the weight `B/a²`. Where the limits are equal, `a` is zero, and the weight is
as large as the float type lets refinement undo.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import matrices, tuning
from ..cones.nonnegative import DiagonalMetric
from ..cones.product import Product, ProductMetric
from ..matrices import Widened
from ..program import Point, Program
from ..sizes import Penalty
from .gram import bound_weights
from .system import Factored, NewtonSystem, unit_penalty


class RangedSystem(NewtonSystem):
    inner: NewtonSystem

    def __init__(self, program: Program, system: Callable[[Program], NewtonSystem]):
        self.program, self.inner = program, system(_narrowed(program))
        self.solver = self.inner.solver

    @property
    def is_small(self) -> bool:
        return self.inner.is_small

    def factor(
        self,
        metric: ProductMetric,
        caution: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
        penalty: Penalty | None = None,
    ) -> Factored:
        program, (n, p, _) = self.program, self.inner.program.layout
        penalty = unit_penalty(program) if penalty is None else penalty
        own, a = penalty.equalities[p:], _tail(program)
        eps, share = program.eps, tuning.DEPENDENT * program.eps
        if not self.inner.has_spare_digits:
            share = jnp.where(a == 0, eps**tuning.FIRM, eps**tuning.CAP)
        B, delta = bound_weights(program, metric)[n:], share * caution / own
        if penalty.delta is not None:
            delta = jnp.where(a == 0, penalty.delta[p:], delta)
        # A pinned variable has an empty column, which any weight leaves at zero.
        B = jnp.where(a == 0, 1, jnp.maximum(B, program.idle_dual))
        pivot, (orthant, *curved) = a * a + delta * B, metric.parts
        assert isinstance(orthant, DiagonalMetric)
        orthant = DiagonalMetric(_inward(program, orthant.diagonal, B / pivot))
        weight = metric.weight
        weight = None if weight is None else _inward(program, weight, jnp.ones_like(B))
        if near is not None:
            z, s = (_inward(program, v, near.y[p:]) for v in (near.z, near.s))
            near = Point(near.x[:n], near.y[:p], z, s)
        inner = self.inner.factor(
            ProductMetric(self.inner.program.cones, (orthant, *curved), weight),
            caution,
            near,
            Penalty(
                penalty.equalities[:p],
                _inward(program, penalty.rows, own),
                None if penalty.proximal is None else penalty.proximal[:n],
                None if penalty.delta is None else penalty.delta[:p],
            ),
        )
        return _Ranged(program, metric, inner, delta, pivot)  # pyright: ignore


class _Ranged(Factored):
    inner: Factored
    shift: Float[Array, " ranges"]
    pivot: Float[Array, " ranges"]

    @property
    def has_exact_rows(self) -> bool:
        return self.inner.has_exact_rows

    def delta(self) -> Float[Array, " p"]:
        return jnp.append(self.inner.delta(), self.shift)

    def solve(self, rhs: Point) -> Point:
        program, H, a = self.program, self.metric, _tail(self.program)
        (n, p, _), k = self.inner.program.layout, program.ranges
        pulls = program.by_bound(H.mv(rhs.z) - rhs.s)
        f = sum((sign * pull for sign, pull in pulls), start=rhs.x)[n:]
        f = jnp.where(a == 0, 0, f)
        z = _inward(program, rhs.z, rhs.y[p:])
        s = _inward(program, rhs.s, a * f / self.pivot)
        d, start = self.inner.solve(Point(rhs.x[:n], rhs.y[:p], z, s)), 2 * n
        dt = (a * d.s[start : start + k] + self.shift * f) / self.pivot
        dx, dy = jnp.append(d.x, dt), jnp.append(d.y, d.z[start : start + k])
        bounds = jnp.concatenate([-dx, dx, jnp.zeros_like(d.s[start + k :])])
        ds = rhs.z - program.masked(bounds)
        dz, skip = rhs.s - H.mv(ds), program.bound_rows
        dz, ds = (
            jnp.append(v[:skip], w[start + k :]) for v, w in ((dz, d.z), (ds, d.s))
        )
        return Point(dx, dy, dz, ds)


def _tail(program: Program) -> Float[Array, " ranges"]:
    assert isinstance(program.A, Widened) and program.A.tail is not None
    return program.A.tail


def _inward(program: Program, rows: Array, ranges: Array) -> Array:
    """The bounds of the user's variables, then `ranges`, and then the rows of `G`."""
    width, n = program.c.size, program.c.size - program.ranges
    parts = rows[:n], rows[width : width + n], ranges, rows[2 * width :]
    return jnp.concatenate([part for part in parts if part.size])


def _narrowed(program: Program) -> Program:
    """The program in the user's variables, with each two-sided row as one of `G`."""
    A, G, P = program.A, program.G, getattr(program.P, "core", None)
    assert isinstance(A, Widened) and isinstance(G, Widened)
    A, G = A.core, G.core
    k, cones = program.ranges, program.cones
    n, p = program.c.size - k, program.b.size - k
    return program.replace(
        P=P,
        c=program.c[:n],
        A=matrices.packed(matrices.row_range(A, 0, p)),
        b=program.b[:p],
        G=matrices.packed(matrices.stacked(matrices.row_range(A, p, p + k), G)),
        h=_inward(program, program.h, program.b[p:]),
        cones=Product(cones.orthant - k, cones.stacks, ()),
        live=_inward(program, program.live, jnp.ones(k, bool)),
        ranges=0,
    )
