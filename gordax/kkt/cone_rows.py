"""The entries that the rows of `G` and their metric put in a sparse Newton matrix.

A row of the orthant has `−1/H` on its diagonal. A curved cone takes one of three forms:
its dense block `−H⁻¹`; or *scaled*, the rows `WG` beside `−I`, which keeps the small
eigenvalues but needs a pattern; or, for a second-order cone, *expanded*, a diagonal with two
more unknowns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..cones import BoostMetric, Metric, RotatedSecondOrder, SecondOrder, Vector
from ..cones.product import ProductMetric, Stack
from ..cones.rotated import TurnedMetric
from ..linalg.matrices import Pattern, Triplets, rescale, row_range, take, to_triplets
from ..linalg.quasidefinite import ROW, VARIABLE
from ..presolve import Program
from ..shapes import Indices

_Weights = Float[Array, "count dim"]
"""The metric's weight on each row of a stack."""
_Places = Int[np.ndarray, "count dim"]
"""The place in the matrix of each row of a stack."""

_MOST_FILL = 8
"""A second-order cone is expanded if `WG` would have this multiple of its entries."""


def is_second_order(stack: Stack) -> bool:
    kind = type(stack.cone(stack.parameters))
    return stack.dim > 1 and kind in (SecondOrder, RotatedSecondOrder)


def scaled_entries(program: Program) -> int:
    """How many entries the rows `WG` of a program with a pattern would have."""
    return sum(
        _scaled_entries(G, stack)
        for stack, _, G in _by_stack(program)
        if _suits_scaling(G, stack)
    )


def scaled_flops(program: Program) -> float:
    """The multiplications that eliminate those rows."""
    return sum(
        float(_scaled_entries(G, stack)) * _Supports.of(G, stack).width
        for stack, _, G in _by_stack(program)
        if _suits_scaling(G, stack)
    )


class _Supports(NamedTuple):
    """Each pair of a cone and a column that it touches."""

    cones: Indices
    columns: Indices
    slots: Indices
    """The pair's place among those of its cone."""
    of_entries: Indices
    """The pair of each entry of `G`."""

    @staticmethod
    def of(G: Triplets, stack: Stack) -> "_Supports":
        keys = (G.rows // stack.dim).astype(int) * G.shape[1] + G.columns
        keys, of_entries = np.unique(keys, return_inverse=True)
        cones, columns = np.divmod(keys, G.shape[1])
        slots = np.arange(keys.size) - np.searchsorted(cones, cones)
        return _Supports(cones, columns, slots, of_entries)

    @property
    def width(self) -> int:
        """The most columns that one cone touches."""
        return int(self.slots.max(initial=0)) + 1


class _ScaledRows(eqx.Module):
    """A stack's rows of `G`, each cone dense on the columns that it touches."""

    values: Float[Array, "count dim width"]
    places: Triplets
    """Each entry's place in the matrix. Its values are not read."""
    unpadded: Pattern = eqx.field(static=True)
    """The row and the column in `values` of each that is no padding."""

    def __init__(self, G: Triplets, stack: Stack, first_row: int):
        supports = _Supports.of(G, stack)
        shape = (stack.count * stack.dim, supports.width)
        slots = supports.slots[supports.of_entries]
        dense = Triplets(G.values, G.rows, slots, shape).dense()
        rows = np.ravel((supports.cones * stack.dim)[:, None] + np.arange(stack.dim))
        columns = np.repeat(supports.columns, stack.dim)
        self.values = dense.reshape(stack.count, stack.dim, supports.width)
        self.unpadded = Pattern(rows, np.repeat(supports.slots, stack.dim), shape)
        self.places = Triplets(G.values[:0], first_row + rows, columns, shape)

    def entries(self, metric: Metric, weight: _Weights) -> Triplets:
        """Those of `WG`."""
        roots = jax.vmap(lambda metric, rows: jax.vmap(metric.root, 1, 1)(rows))
        scaled = roots(metric, jnp.sqrt(weight)[:, :, None] * self.values)
        rows, slots = self.unpadded.places
        cells = rows.astype(int) * self.unpadded.shape[1] + slots
        return self.places.with_values(take(scaled.ravel(), cells))


class ConeRows(eqx.Module):
    """The part of the matrix that comes after the variables and the equalities."""

    plain: Triplets
    """The rows of `G` that enter as they are."""
    scaled: tuple[_ScaledRows | None, ...]
    """For each stack, its rows if it is scaled."""
    expanded: tuple[int, ...] = eqx.field(static=True)
    """For each stack, the number of its cones that have two more unknowns."""
    lead: int = eqx.field(static=True)
    """The number of variables and equalities."""

    def __init__(self, program: Program, has_pattern: bool):
        row_mask = program.row_mask[program.bound_rows :].astype(program.dtype)
        G = to_triplets(rescale(program.G, row_mask, jnp.ones_like(program.c)))
        self.lead = program.layout.lead
        is_plain = np.ones(G.shape[0], bool)
        scaled = []
        expanded = []
        for stack, start, rows in _by_stack(program):
            if has_pattern and _suits_scaling(rows, stack):
                scaled.append(_ScaledRows(rows, stack, self.lead + start))
                expanded.append(0)
                is_plain[start : start + rows.shape[0]] = False
            else:
                scaled.append(None)
                expanded.append(stack.count if is_second_order(stack) else 0)
        if not is_plain.all():
            G = G.where(is_plain[G.rows])
        self.plain = Triplets(G.values, self.lead + G.rows, G.columns, G.shape)
        self.scaled = tuple(scaled)
        self.expanded = tuple(expanded)

    @property
    def is_scaled(self) -> tuple[bool, ...]:
        return tuple(rows is not None for rows in self.scaled)

    @property
    def ranks(self) -> Int[np.ndarray, " unknowns"]:
        extra = np.tile([VARIABLE, ROW], sum(self.expanded))
        return np.r_[np.full(self.plain.shape[0], ROW), extra]

    @property
    def size(self) -> int:
        """That of the whole matrix."""
        return self.lead + self.ranks.size

    def entries(self, metric: ProductMetric) -> list[Triplets]:
        """For a metric without the bounds."""
        cones = metric.cones
        orthant, *curved = metric.parts
        orthant_weight, *weights = metric.weights_by_part(self.plain.values.dtype)
        orthant_places, *places = cones.split(np.arange(cones.dim) + self.lead)
        diagonal = -orthant.solve(1 / orthant_weight)
        entries = [self.plain, self._at(diagonal, orthant_places, orthant_places)]
        for k in range(len(cones.stacks)):
            entries += self._stack_entries(k, curved[k], weights[k], places[k])
        return entries

    def _stack_entries(
        self, k: int, metric: Metric, weight: _Weights, rows: _Places
    ) -> list[Triplets]:
        scaled = self.scaled[k]
        if scaled is not None:
            identity = self._at(-jnp.ones_like(weight), rows, rows)
            return [scaled.entries(metric, weight), identity]

        count = self.expanded[k]
        first_extra = self.lead + self.plain.shape[0] + 2 * sum(self.expanded[:k])
        extra = first_extra + np.arange(2 * count).reshape(-1, 2)
        signs = jnp.tile(jnp.array([1, -1], weight.dtype), (count, 1))
        if count and isinstance(metric, BoostMetric | TurnedMetric):
            diagonal, u, v = jax.vmap(_expansion)(metric, weight)
            return [
                self._at(diagonal, rows, rows),
                self._at(u, rows, extra[:, :1]),
                self._at(v, rows, extra[:, 1:]),
                self._at(signs, extra, extra),
            ]
        i, j = np.tril_indices(rows.shape[1])
        blocks = jax.vmap(_dense_block)(metric, weight)
        return [
            self._at(blocks[:, i, j], rows[:, i], rows[:, j]),
            self._at(signs, extra, extra),
        ]

    def _at(
        self,
        values: Float[Array, "*shape"],
        rows: Int[np.ndarray, "*#shape"],
        columns: Int[np.ndarray, "*#shape"],
    ) -> Triplets:
        rows = np.broadcast_to(rows, values.shape).ravel()
        columns = np.broadcast_to(columns, values.shape).ravel()
        return Triplets(values.ravel(), rows, columns, (self.size, self.size))


def _by_stack(program: Program) -> Iterator[tuple[Stack, int, Triplets]]:
    """Each stack, its first row of `G`, and its rows."""
    G = to_triplets(program.G)
    start = program.cones.orthant - program.bound_rows
    for stack in program.cones.stacks:
        stop = start + stack.count * stack.dim
        yield stack, start, to_triplets(row_range(G, start, stop))
        start = stop


def _scaled_entries(G: Triplets, stack: Stack) -> int:
    return stack.count * stack.dim * _Supports.of(G, stack).width


def _suits_scaling(G: Triplets, stack: Stack) -> bool:
    most = _MOST_FILL * (G.values.size + G.shape[0])
    return not is_second_order(stack) or _scaled_entries(G, stack) <= most


def _dense_block(metric: Metric, weight: Vector) -> Float[Array, "dim dim"]:
    """`−H⁻¹`."""
    return -jax.vmap(metric.solve)(jnp.diag(1 / weight))


def _expansion(metric: Metric, weight: Vector) -> tuple[Vector, Vector, Vector]:
    """A second-order cone's `−H⁻¹ = −aI − uuᵀ + vvᵀ`, as `−a`, `u` and `v`.

    `u` and `v` are its two eigenvectors in the plane of the boost. As in Domahidi, Chu
    and Boyd (2013), `‖v‖² < a` keeps the expanded matrix quasi-definite.
    """
    if isinstance(metric, TurnedMetric):
        diagonal, u, v = _expansion(metric.inner, weight)
        frame = metric.frame
        return (
            diagonal / frame.factors**2,
            frame.rotated_slack(u),
            frame.rotated_slack(v),
        )
    assert isinstance(metric, BoostMetric)
    a = 1 / (weight[0] * metric.size**2)
    head = metric.w[:1]
    tail = metric.w[1:]
    radius = jnp.linalg.norm(tail)
    axis = tail / jnp.where(radius > 0, radius, 1)
    stretch = head + radius
    u = jnp.sqrt(a * radius * stretch) * jnp.concatenate([jnp.ones_like(head), -axis])
    v = jnp.sqrt(a * radius / stretch) * jnp.concatenate([jnp.ones_like(head), axis])
    return jnp.full_like(u, -a), u, v
