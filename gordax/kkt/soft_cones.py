"""Newton systems whose last variables are the slacks of soft cones, which go first.

Such a slack has bounds of weight `B`, and a column `d` in the rows of its own cone. Without
it, that cone's metric is `H − HddᵀH / (B + dᵀHd)`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Metric, Nonnegative, Product, ProductMetric, Vector, dot
from ..linalg import matrices
from ..presolve import Point, Program, ProximalWeights
from ..trees import Rows, Scalar
from .gram import bound_image, bound_weights, without_bounds
from .system import Factored, NewtonSystem


class SoftConeSystem(NewtonSystem):
    inner: NewtonSystem
    column: Rows
    """The sum of the slacks' columns."""

    def __init__(self, program: Program, system: Callable[[Program], NewtonSystem]):
        n = _variables(program)
        cones = program.cones
        P = None if program.P is None else matrices.to_dense(program.P)[:, :n]
        A, G = (matrices.to_dense(M)[:, :n] for M in (program.A, program.G))
        orthant = cones.orthant - len(program.bounds) * len(program.soft_cones)
        narrowed = program.replace(
            P=None if P is None else P[:n],
            c=program.c[:n],
            A=A,
            G=G,
            h=_inward(program, program.h),
            row_mask=_inward(program, program.row_mask),
            cones=Product(orthant, cones.stacks, ()),
            soft_cones=(),
        )
        self.program = program
        self.inner = system(narrowed)
        self.solver, self.is_small = self.inner.solver, self.inner.is_small
        self.has_spare_digits = self.inner.has_spare_digits
        column = program.rows((jnp.arange(program.c.size) >= n).astype(program.dtype))
        self.column = jnp.where(program.flat_rows, 0, column)

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        program = self.program
        n = _variables(self.program)
        # A slack that is fixed has an empty column and no weight.
        B = jnp.maximum(bound_weights(program, metric)[n:], program.masked_dual)
        scaled = metric.root(self.column)
        pivot = B + _by_slack(program, scaled**2)
        kept = _on_rows(program, jnp.sqrt(B / pivot))
        orthant, *curved = program.cones.map(_softened, metric.parts, scaled, kept)
        orthant = type(orthant)(_inward(program, orthant.diagonal))
        weight = None if metric.weight is None else _inward(program, metric.weight)
        proximal = None if penalty.proximal is None else penalty.proximal[:n]
        softened = ProductMetric(self.inner.program.cones, (orthant, *curved), weight)
        own = penalty._replace(rows=_inward(program, penalty.rows), proximal=proximal)
        inner = self.inner.factor(softened, reg_factor, None, own)
        return _Soft(program, metric, inner, self.column, metric.root_t(scaled), pivot)


class _Soft(Factored):
    inner: Factored
    column: Rows
    image: Rows
    """`Hd`."""
    pivot: Float[Array, " slacks"]

    def delta(self) -> Float[Array, " p"]:
        return self.inner.delta()

    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        n = _variables(self.program)
        f = without_bounds(program, H, rhs)[n:]
        f = (f - _by_slack(program, self.column * rhs.s)) / self.pivot
        s = rhs.s + self.image * _on_rows(program, f)
        narrowed = Point(rhs.x[:n], rhs.y, _inward(program, rhs.z), _inward(program, s))
        d = self.inner.solve(narrowed)
        skip = program.bound_rows
        own = self.inner.program.bound_rows
        ds, dz = (jnp.pad(v[own:], (skip, 0)) for v in (d.s, d.z))
        de = f + _by_slack(program, self.image * ds) / self.pivot
        dx = jnp.append(d.x, jnp.where(_by_slack(program, self.column**2) > 0, de, 0))
        bounds = rhs.z - bound_image(program, dx, ds)
        is_bound = np.arange(ds.size) < skip
        ds = jnp.where(is_bound, bounds, ds - self.column * _on_rows(program, de))
        return Point(dx, d.y, jnp.where(is_bound, rhs.s - H.mv(ds), dz), ds)


class _Shrunk(Metric):
    """A metric whose root is multiplied by `kept` along one unit vector of its results."""

    inner: Metric
    along: Vector
    kept: Scalar

    def _scaled(self, v: Vector, factor: Scalar) -> Vector:
        return v + (factor - 1) * dot(self.along, v) * self.along

    def root(self, v: Vector) -> Vector:
        return self._scaled(self.inner.root(v), self.kept)

    def root_t(self, v: Vector) -> Vector:
        return self.inner.root_t(self._scaled(v, self.kept))

    def inverse_root(self, v: Vector) -> Vector:
        return self.inner.inverse_root(self._scaled(v, 1 / self.kept))

    def inverse_root_t(self, v: Vector) -> Vector:
        return self._scaled(self.inner.inverse_root_t(v), 1 / self.kept)


def _softened(cone: Cone, metric: Metric, scaled: Vector, kept: Vector) -> Any:
    if type(cone) is Nonnegative:
        return metric
    length = jnp.sqrt(dot(scaled, scaled))
    along = scaled / jnp.where(length > 0, length, 1)
    return _Shrunk(metric, along, jnp.where(length > 0, kept[0], 1))


def _variables(program: Program) -> int:
    return program.c.size - len(program.soft_cones)


def _inward(program: Program, rows: Array) -> Array:
    """Without the bounds of the slacks."""
    width = program.c.size
    n = _variables(program)
    skip = program.bound_rows
    parts = [rows[start : start + n] for start in range(0, skip, width)]
    return jnp.concatenate([*parts, rows[skip:]])


def _owners(program: Program) -> np.ndarray:
    """For each row its cone's slack, or else the number of slacks."""
    stacks = program.cones.stacks
    count = len(program.soft_cones)
    sizes = np.repeat([s.dim for s in stacks], [s.count for s in stacks])
    owners = np.full(sizes.size, count)
    owners[list(program.soft_cones)] = np.arange(count)
    return np.r_[np.full(program.cones.orthant, count), owners.repeat(sizes)]


def _by_slack(program: Program, rows: Array) -> Float[Array, " slacks"]:
    """The sum over each slack's cone."""
    owners = _owners(program)
    count = len(program.soft_cones)
    used = np.flatnonzero(owners < count)
    return matrices.Segments(owners[used], count, used, owners.size).add(rows)


def _on_rows(program: Program, values: Float[Array, " slacks"]) -> Array:
    """Each slack's value on the rows of its cone, and zero elsewhere."""
    return matrices.take(jnp.pad(values, (0, 1)), _owners(program))
