"""Newton systems whose last variables are the slacks of soft cones, which go first.

Such a slack has bounds of weight `B`, and a column `d` in the rows of its own cone. Without
it, that cone's metric is `H − HddᵀH / (B + dᵀHd)`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Metric, Nonnegative, ProductMetric, Vector, dot
from ..linalg import matrices
from ..presolve import Point, Program, ProximalWeights
from ..shapes import Indices, Rows, Scalar
from .bounds import bound_image, bound_weights, without_bounds
from .reduced import ReducedSystem, Reduction
from .system import Factored, NewtonSystem

Slacks = Float[Array, " slacks"]


class SoftConeSystem(ReducedSystem):
    column: Rows
    """The sum of the slacks' columns `d`, no two of which share a row."""

    def __init__(self, program: Program, system: Callable[[Program], NewtonSystem]):
        n = program.c.size - len(program.soft_cones)
        reduction = Reduction(program, n, program.b.size)
        inner = system(_inner_program(program, reduction))
        super().__init__(program, reduction, inner, inner.has_spare_digits)
        is_slack = jnp.arange(program.c.size) >= n
        column = program.rows(is_slack.astype(program.dtype))
        self.column = jnp.where(program.flat_rows, 0, column)

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Point | None,
        proximal_weights: ProximalWeights,
    ) -> Factored:
        program = self.program
        reduction = self.reduction
        # A slack that is fixed has an empty column and no weight.
        B = bound_weights(program, metric)[reduction.n :]
        B = jnp.maximum(B, program.masked_dual)
        root_column = metric.root(self.column)
        pivot = B + _sum_by_slack(program, root_column**2)
        shrinkage = _on_rows(program, jnp.sqrt(B / pivot))
        _, *curved = program.cones.map(_softened, metric.parts, root_column, shrinkage)
        inner_metric = reduction.metric(self.inner.program.cones, metric, curved)
        inner = self.inner.factor(
            inner_metric, reg_factor, None, reduction.proximal_weights(proximal_weights)
        )
        image = metric.root_t(root_column)
        return _Soft(program, metric, reduction, inner, self.column, image, pivot)


class _Soft(Factored):
    reduction: Reduction
    inner: Factored
    column: Rows
    image: Rows
    """`Hd`."""
    pivot: Slacks
    """`B + dᵀHd`."""

    def delta(self) -> Float[Array, " p"]:
        return self.inner.delta()

    def solve(self, rhs: Point) -> Point:
        program = self.program
        # Each slack's step if the other variables stood still.
        f = without_bounds(program, self.metric, rhs)[self.reduction.n :]
        f = (f - _sum_by_slack(program, self.column * rhs.s)) / self.pivot
        s = rhs.s + self.image * _on_rows(program, f)
        d = self.inner.solve(self.reduction.point(rhs, s))
        return self._outer_direction(rhs, d, f)

    def _outer_direction(self, rhs: Point, d: Point, f: Slacks) -> Point:
        """The slacks' steps follow from the inner `d`, and the bounds from `dx`."""
        program = self.program
        inner_bound_rows = self.inner.program.bound_rows
        ds = jnp.pad(d.s[inner_bound_rows:], (program.bound_rows, 0))
        dz = jnp.pad(d.z[inner_bound_rows:], (program.bound_rows, 0))
        dslack = f + _sum_by_slack(program, self.image * ds) / self.pivot
        is_free = _sum_by_slack(program, self.column**2) > 0
        dx = jnp.append(d.x, jnp.where(is_free, dslack, 0))

        is_bound = np.arange(ds.size) < program.bound_rows
        bound_ds = rhs.z - bound_image(program, dx, ds)
        ds = jnp.where(is_bound, bound_ds, ds - self.column * _on_rows(program, dslack))
        dz = jnp.where(is_bound, rhs.s - self.metric.mv(ds), dz)
        return Point(dx, d.y, dz, ds)


class _ShrunkMetric(Metric):
    """A metric whose root is multiplied by `factor` along one unit vector of its results."""

    inner: Metric
    axis: Vector
    factor: Scalar

    def _scaled(self, v: Vector, factor: Scalar) -> Vector:
        return v + (factor - 1) * dot(self.axis, v) * self.axis

    def root(self, v: Vector) -> Vector:
        return self._scaled(self.inner.root(v), self.factor)

    def root_t(self, v: Vector) -> Vector:
        return self.inner.root_t(self._scaled(v, self.factor))

    def inverse_root(self, v: Vector) -> Vector:
        return self.inner.inverse_root(self._scaled(v, 1 / self.factor))

    def inverse_root_t(self, v: Vector) -> Vector:
        return self._scaled(self.inner.inverse_root_t(v), 1 / self.factor)


def _softened(
    cone: Cone, metric: Metric, root_column: Vector, shrinkage: Vector
) -> Metric:
    """One cone's metric without its slack. A cone that has none keeps its own."""
    if type(cone) is Nonnegative:
        return metric
    length = jnp.sqrt(dot(root_column, root_column))
    axis = root_column / jnp.where(length > 0, length, 1)
    return _ShrunkMetric(metric, axis, jnp.where(length > 0, shrinkage[0], 1))


def _inner_program(program: Program, reduction: Reduction) -> Program:
    n = reduction.n
    P = None if program.P is None else matrices.to_dense(program.P)[:, :n][:n]
    A = matrices.to_dense(program.A)[:, :n]
    G = matrices.to_dense(program.G)[:, :n]
    return reduction.program(program, P, A, G).replace(soft_cones=())


def _slack_of_rows(program: Program) -> Indices:
    """For each row its cone's slack, or else the number of slacks."""
    stacks = program.cones.stacks
    count = len(program.soft_cones)
    sizes = np.repeat([s.dim for s in stacks], [s.count for s in stacks])
    of_cones = np.full(sizes.size, count)
    of_cones[list(program.soft_cones)] = np.arange(count)
    return np.r_[np.full(program.cones.orthant, count), of_cones.repeat(sizes)]


def _sum_by_slack(program: Program, rows: Rows) -> Slacks:
    """The sum over each slack's cone."""
    slacks = _slack_of_rows(program)
    count = len(program.soft_cones)
    soft_rows = np.flatnonzero(slacks < count)
    return matrices.Segments(slacks[soft_rows], count, soft_rows, slacks.size).add(rows)


def _on_rows(program: Program, values: Slacks) -> Rows:
    """Each slack's value on the rows of its cone, and zero elsewhere."""
    return matrices.take(jnp.pad(values, (0, 1)), _slack_of_rows(program))
