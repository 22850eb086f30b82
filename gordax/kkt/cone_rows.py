"""The entries that the rows of `G` and their metric put in a sparse Newton matrix.

A row of the orthant has `−1/H` on its diagonal. A curved cone takes one of three forms:
its dense block `−H⁻¹`; or the rows `WG` beside `−I`, which keeps the small eigenvalues
but needs a pattern; or, for a second-order cone, a diagonal with two more unknowns.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..cones import BoostMetric, Metric, RotatedSecondOrder, SecondOrder
from ..cones.product import ProductMetric, Stack
from ..cones.rotated import TurnedMetric
from ..linalg.matrices import Pattern, Triplets, rescale, row_range, take, to_triplets
from ..linalg.quasidefinite import ROW, VARIABLE
from ..presolve.program import Program

_FILL = 8
"""A second-order cone is expanded if `WG` would have this multiple of its entries."""


def is_second_order(stack: Stack) -> bool:
    kind = type(stack.cone(stack.parameters))
    return stack.dim > 1 and kind in (SecondOrder, RotatedSecondOrder)


class _Scaled(eqx.Module):
    """A stack's rows of `G`, each cone dense on the columns that it touches."""

    values: Float[Array, "count dim width"]
    places: Triplets
    """Each entry's place in the matrix. Its values are not read."""
    real: Pattern = eqx.field(static=True)
    """The cone and the column in `values` of each that is no padding."""

    def __init__(self, G: Triplets, stack: Stack, first: int):
        cones, columns, slots, owner = _supports(G, stack)
        width = int(slots.max(initial=0)) + 1
        shape = (stack.count * stack.dim, width)
        dense = Triplets(G.values, G.rows, slots[owner], shape).dense()
        self.values = dense.reshape(stack.count, stack.dim, width)
        rows = (cones * stack.dim)[:, None] + np.arange(stack.dim)
        self.real = Pattern(rows.ravel(), np.repeat(slots, stack.dim), shape)
        columns = np.repeat(columns, stack.dim)
        self.places = Triplets(G.values[:0], first + rows.ravel(), columns, shape)

    def entries(self, metric: Metric, weight: Float[Array, "count dim"]) -> Triplets:
        roots = jax.vmap(lambda metric, rows: jax.vmap(metric.root, 1, 1)(rows))
        scaled = roots(metric, jnp.sqrt(weight)[:, :, None] * self.values)
        rows, slots = self.real.places
        cells = rows.astype(int) * self.real.shape[1] + slots
        return self.places.with_values(take(scaled.ravel(), cells))


def _supports(G: Triplets, stack: Stack) -> tuple[Int[np.ndarray, " _"], ...]:
    """Each pair of a cone and a column, its place in that cone, and each entry's pair."""
    keys = (G.rows // stack.dim).astype(int) * G.shape[1] + G.columns
    keys, owner = np.unique(keys, return_inverse=True)
    cones, columns = np.divmod(keys, G.shape[1])
    return cones, columns, np.arange(keys.size) - np.searchsorted(cones, cones), owner


def _by_stack(program: Program) -> Iterator[tuple[Stack, int, Triplets]]:
    """Each stack, its first row of `G`, and its rows."""
    G = to_triplets(program.G)
    start = program.cones.orthant - program.bound_rows
    for stack in program.cones.stacks:
        stop = start + stack.count * stack.dim
        yield stack, start, to_triplets(row_range(G, start, stop))
        start = stop


def _scaled_entries(G: Triplets, stack: Stack) -> int:
    return stack.count * stack.dim * (int(_supports(G, stack)[2].max(initial=0)) + 1)


def _is_scaled(G: Triplets, stack: Stack) -> bool:
    most = _FILL * (G.values.size + G.shape[0])
    return not is_second_order(stack) or _scaled_entries(G, stack) <= most


def scaled_entries(program: Program) -> int:
    """How many entries the rows `WG` of a program with a pattern would have."""
    stacks = _by_stack(program)
    return sum(_scaled_entries(G, own) for own, _, G in stacks if _is_scaled(G, own))


class Rows(eqx.Module):
    """The part of the matrix that comes after the variables and the equalities."""

    plain: Triplets
    """The rows of `G` that enter as they are."""
    stacks: tuple[_Scaled | None, ...]
    expanded: tuple[int, ...] = eqx.field(static=True)
    """For each stack, the number of its cones that have two more unknowns."""
    lead: int = eqx.field(static=True)

    def __init__(self, program: Program, has_pattern: bool):
        row_mask = program.row_mask[program.bound_rows :].astype(program.dtype)
        G = to_triplets(rescale(program.G, row_mask, jnp.ones_like(program.c)))
        self.lead = program.layout.lead
        plain = np.ones(G.shape[0], bool)
        stacks = []
        expanded = []
        for stack, start, rows in _by_stack(program):
            scaled = has_pattern and _is_scaled(rows, stack)
            stacks.append(_Scaled(rows, stack, self.lead + start) if scaled else None)
            expanded.append(stack.count * (not scaled and is_second_order(stack)))
            plain[start : start + rows.shape[0]] = not scaled
        G = G if plain.all() else G.where(plain[G.rows])
        self.plain = Triplets(G.values, self.lead + G.rows, G.columns, G.shape)
        self.stacks = tuple(stacks)
        self.expanded = tuple(expanded)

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
        shape = (self.size, self.size)

        def part(values: Array, rows: Any, columns: Any) -> Triplets:
            rows, columns = (np.broadcast_to(v, values.shape) for v in (rows, columns))
            return Triplets(values.ravel(), rows.ravel(), columns.ravel(), shape)

        places: Any = cones.split(np.arange(cones.dim) + self.lead)  # pyright: ignore
        ones = jnp.ones(cones.dim, self.plain.values.dtype)
        weights = cones.split(ones if metric.weight is None else metric.weight)
        orthant = -metric.parts[0].solve(1 / weights[0])
        parts = [self.plain, part(orthant, places[0], places[0])]
        free = self.lead + cones.dim
        for k, scaled in enumerate(self.stacks, 1):
            count = self.expanded[k - 1]
            own = metric.parts[k]
            rows = places[k]
            weight = weights[k]
            extra = free + np.arange(2 * count).reshape(-1, 2)
            free = free + 2 * count
            if scaled is not None:
                parts.append(scaled.entries(own, weight))
                parts.append(part(-jnp.ones_like(weight), rows, rows))
                continue
            if count and isinstance(own, BoostMetric | TurnedMetric):
                diagonal, u, v = jax.vmap(_expansion)(own, weight)
                parts += [part(diagonal, rows, rows), part(u, rows, extra[:, :1])]
                parts.append(part(v, rows, extra[:, 1:]))
            else:
                i, j = np.tril_indices(rows.shape[1])
                blocks = jax.vmap(_block)(own, weight)
                parts.append(part(blocks[:, i, j], rows[:, i], rows[:, j]))
            signs = jnp.tile(jnp.array([1, -1], ones.dtype), (count, 1))
            parts.append(part(signs, extra, extra))
        return parts


def _block(metric: Metric, weight: Array) -> Float[Array, "dim dim"]:
    return -jax.vmap(metric.solve)(jnp.diag(1 / weight))


def _expansion(metric: Any, weight: Array) -> tuple[Array, Array, Array]:
    """A second-order cone's `−H⁻¹ = −aI − uuᵀ + vvᵀ`, as `−a`, `u` and `v`.

    `u` and `v` are its two eigenvectors in the plane of the boost. As in Domahidi, Chu
    and Boyd (2013), `‖v‖² < a` keeps the expanded matrix quasi-definite.
    """
    if isinstance(metric, TurnedMetric):
        diagonal, u, v = _expansion(metric.inner, weight)
        frame = metric.frame
        return diagonal / frame.factors**2, frame.own_slack(u), frame.own_slack(v)
    a = 1 / (weight[0] * metric.size**2)
    head = metric.w[:1]
    tail = metric.w[1:]
    radius = jnp.linalg.norm(tail)
    axis = tail / jnp.where(radius > 0, radius, 1)
    stretch = head + radius
    u = jnp.sqrt(a * radius * stretch) * jnp.concatenate([jnp.ones_like(head), -axis])
    v = jnp.sqrt(a * radius / stretch) * jnp.concatenate([jnp.ones_like(head), axis])
    return jnp.full_like(u, -a), u, v
