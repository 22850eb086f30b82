"""The product `GᵀHG`."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cones import Product, ProductMetric, Stack, as_congruence
from ..cones.product import is_semidefinite
from ..linalg.definite import Square
from ..linalg.matrices import Triplets, row_range, to_dense, to_triplets
from ..presolve import Program
from .bounds import bound_weights
from .schur import Schur

# Below these the dense product is quick enough, and it keeps more digits.
_SCHUR_FLOPS = 1e10
_SCHUR_ORDER = 90


def takes_schur(program: Program, stack: Stack) -> bool:
    """Whether these are semidefinite cones whose rows of `G` should stay sparse."""
    if not is_semidefinite(stack) or not isinstance(program.G, Triplets):
        return False
    order = math.isqrt(2 * stack.dim)
    n = program.c.size
    flops = stack.count * n * (4 * order**3 + 2 * n * stack.dim)
    is_costly = flops > _SCHUR_FLOPS or order > _SCHUR_ORDER
    return is_costly and program.G.values.size > 0


class Gram(eqx.Module):
    """Forms `GᵀHG` as `(WG)ᵀ(WG)`, with the bounds on its diagonal."""

    program: Program
    G: Float[Array, "m n"]
    """The rows that no `Schur` holds."""
    schurs: tuple[Schur | None, ...]
    """One for each stack, if it takes one."""

    def __init__(self, program: Program):
        G = program.G
        start = program.cones.orthant - program.bound_rows
        dense_spans = [(0, start)]
        schurs = []
        for stack in program.cones.stacks:
            stop = start + stack.count * stack.dim
            if takes_schur(program, stack):
                rows = to_triplets(row_range(G, start, stop))
                schurs.append(Schur(rows, math.isqrt(2 * stack.dim)))
            else:
                schurs.append(None)
                dense_spans.append((start, stop))
            start = stop
        if any(schurs):
            G = jnp.concatenate([to_dense(row_range(G, *span)) for span in dense_spans])
        self.program = program
        self.G = to_dense(G)
        self.schurs = tuple(schurs)

    def root(self, metric: ProductMetric) -> Float[Array, "m n"]:
        """`WG`, without the bounds and the rows of any `Schur`."""
        start = self.program.bound_rows
        row_mask = self.program.row_mask[start : start + len(self.G), None]
        dense_metric = self._dense_part(metric.without(start))
        return dense_metric._roots(jnp.where(row_mask, self.G, 0))

    def add_to(
        self, matrix: Square, metric: ProductMetric, rows: Float[Array, "p n"]
    ) -> Square:
        """`matrix + GᵀHG + rowsᵀrows`."""
        program = self.program
        if self.G.size:
            rows = jnp.concatenate([self.root(metric), rows])
        if rows.size:
            # A sum would become the bias of the product, which costs a kernel to fill.
            matrix = rows.T @ rows - -matrix
        matrix = self._add_schurs(matrix, metric.without(program.bound_rows))
        if program.bounds:
            matrix += jnp.diag(bound_weights(program, metric))
        return matrix

    def _add_schurs(self, matrix: Square, metric: ProductMetric) -> Square:
        _, *parts = metric.parts
        _, *weights = metric.weights_by_part(matrix.dtype)
        for schur, part, weight in zip(self.schurs, parts, weights, strict=True):
            if schur is not None:
                matrix = schur.add_to(matrix, as_congruence(part), weight[:, 0])
        return matrix

    def _dense_part(self, metric: ProductMetric) -> ProductMetric:
        """The metric of the orthant, and of the stacks that have no `Schur`."""
        dense = [k for k, schur in enumerate(self.schurs) if schur is None]
        stacks = tuple(metric.cones.stacks[k] for k in dense)
        places = [0, *(1 + k for k in dense)]
        parts = tuple(metric.parts[k] for k in places)
        weight = metric.weight
        if weight is not None:
            weights = metric.cones.split(weight)
            weight = jnp.concatenate([jnp.ravel(weights[k]) for k in places])
        return ProductMetric(Product(metric.cones.orthant, stacks, ()), parts, weight)
