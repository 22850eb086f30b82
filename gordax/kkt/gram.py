"""The product `GᵀHG`."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cones import PSD, Product, ProductMetric, Stack, as_congruence
from ..linalg.definite import Square
from ..linalg.matrices import Triplets, row_range, to_dense, to_triplets
from ..presolve.program import Point, Program
from ..trees import Rows
from .schur import Schur

# Below these the dense product is quick enough, and it keeps more digits.
_SCHUR_FLOPS = 1e10
_SCHUR_ORDER = 90


def is_semidefinite(stack: Stack) -> bool:
    return type(stack.cone(stack.parameters)) is PSD


def takes_schur(program: Program, stack: Stack) -> bool:
    """Whether these are semidefinite cones whose rows of `G` should stay sparse."""
    order = math.isqrt(2 * stack.dim)
    n = program.c.size
    if not is_semidefinite(stack) or not isinstance(program.G, Triplets):
        return False
    flops = stack.count * n * (4 * order**3 + 2 * n * stack.dim)
    costly = flops > _SCHUR_FLOPS or order > _SCHUR_ORDER
    return costly and program.G.values.size > 0


class Gram(eqx.Module):
    """Forms `GᵀHG` as `(WG)ᵀ(WG)`, with the bounds on its diagonal."""

    program: Program
    G: Float[Array, "m n"]
    """The rows that no `Schur` holds."""
    schurs: tuple[Schur | None, ...]

    def __init__(self, program: Program):
        G = program.G
        start = program.cones.orthant - program.bound_rows
        dense = [(0, start)]
        schurs = []
        for stack in program.cones.stacks:
            stop = start + stack.count * stack.dim
            if takes_schur(program, stack):
                rows = to_triplets(row_range(G, start, stop))
                schurs.append(Schur(rows, math.isqrt(2 * stack.dim)))
            else:
                schurs.append(None)
                dense.append((start, stop))
            start = stop
        if any(schurs):
            G = jnp.concatenate([to_dense(row_range(G, *span)) for span in dense])
        self.program = program
        self.G = to_dense(G)
        self.schurs = tuple(schurs)

    def half(self, metric: ProductMetric) -> Float[Array, "m n"]:
        """`WG`, without the bounds and the rows of any `Schur`."""
        skip = self.program.bound_rows
        row_mask = self.program.row_mask[skip : skip + len(self.G), None]
        own = self._dense_part(metric.without(skip))
        return own._roots(jnp.where(row_mask, self.G, 0))

    def add_to(
        self, matrix: Square, metric: ProductMetric, rows: Float[Array, "p n"]
    ) -> Square:
        """`matrix + GᵀHG + rowsᵀrows`."""
        program = self.program
        skip = self.program.bound_rows
        own = metric.without(skip)
        if self.G.size:
            rows = jnp.concatenate([self.half(metric), rows])
        if rows.size:
            # A sum would become the bias of the product, which costs a kernel to fill.
            matrix = rows.T @ rows - -matrix
        ones = jnp.ones(own.cones.dim, matrix.dtype)
        weights = own.cones.split(ones if own.weight is None else own.weight)[1:]
        stacks = zip(self.schurs, own.parts[1:], weights, strict=True)
        for schur, part, weight in stacks:
            if schur is not None:
                matrix = schur.add_to(matrix, as_congruence(part), weight[:, 0])
        if program.bounds:
            matrix += jnp.diag(bound_weights(program, metric))
        return matrix

    def _dense_part(self, metric: ProductMetric) -> ProductMetric:
        kept = [0] + [k for k, schur in enumerate(self.schurs, 1) if schur is None]
        cones = metric.cones
        weight = metric.weight
        if weight is not None:
            weight = jnp.concatenate([jnp.ravel(cones.split(weight)[k]) for k in kept])
        cones = Product(cones.orthant, tuple(cones.stacks[k - 1] for k in kept[1:]), ())
        return ProductMetric(cones, tuple(metric.parts[k] for k in kept), weight)


def bound_weights(program: Program, metric: ProductMetric) -> Float[Array, " n"]:
    """The diagonal that the bounds add to `GᵀHG`."""
    weights = program.by_bound(metric.mv(jnp.ones_like(program.h)))
    return sum((part for _, part in weights), start=jnp.zeros_like(program.c))


def bound_image(program: Program, dx: Float[Array, " n"], like: Rows) -> Rows:
    """`G dx` on the rows of the bounds, and zero on the others."""
    parts = [sign * dx for sign in program.bounds]
    return program.masked(jnp.concatenate([*parts, 0 * like[program.bound_rows :]]))


def without_bounds(program: Program, metric: ProductMetric, rhs: Point) -> Array:
    """The right-hand side of the dual equation, once the bounds are eliminated."""
    terms = program.by_bound(metric.mv(rhs.z) - rhs.s)
    return sum((sign * term for sign, term in terms), start=rhs.x)
