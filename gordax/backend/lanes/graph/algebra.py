"""The rules of products and factorisations: each goes to a routine, or to LAPACK."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import indexing, lapack
from .builder import Graph
from .elementwise import Rule
from .views import Pair, Unsupported, Value, View, parts_of, partwise

_JACOBI_ORDER = 16
"""Above this order, LAPACK finds eigenvectors faster than a lane of Jacobi's method does."""
_HOUSEHOLDER_ORDER = 40
"""The same for a least eigenvalue."""
_LONG_SUBSTITUTION = 96
"""A routine vectorises across right-hand sides. For a single one, BLAS wins from here."""


class Product(NamedTuple):
    """The option of a `product`, of stacks of matrices."""

    is_symmetric: bool
    through: tuple[str, str]
    """The elementwise operation that each operand's entries pass through."""


def _dot_general(
    graph: Graph, a: View, b: View, *, dimension_numbers: Any, **given: Any
) -> View:
    dtype = given.get("preferred_element_type") or np.result_type(a.dtype, b.dtype)
    if np.dtype(dtype).kind == "b":
        raise Unsupported("a product of Booleans")
    (summed, batch) = dimension_numbers
    groups = []
    lengths = []
    for side, view in enumerate((graph.cast(a, dtype), graph.cast(b, dtype))):
        free = [k for k in range(view.ndim) if k not in (*summed[side], *batch[side])]
        axes = batch[side], free, summed[side]
        lengths.append([[view.shape[k] for k in own] for own in axes])
        view = view.transposed([k for own in axes for k in own])
        groups.append(graph.reshape(view, list(map(math.prod, lengths[-1]))))
    shape = [*lengths[0][0], *lengths[0][1], *lengths[1][1]]
    return graph.reshape(product(graph, groups[0], groups[1].mT), shape)


def product(graph: Graph, a: View, b: View) -> View:
    (count, m, k) = a.shape
    n = b.shape[2]
    if m * n <= 1 or k <= 1 or count == 0:
        shape = count, m, n, k
        terms = graph.map(
            "mul", a.broadcast(shape, (0, 1, 3)), b.broadcast(shape, (0, 3, 2))
        )
        return graph.reduce("add", terms, [3])
    if min(m, n) > 1 and m * n * k >= graph.library_work and a.dtype.kind == "f":
        return lapack.product(graph, a, b)
    is_symmetric = a == b.mT
    through = ["copy", "copy"]
    if n == 1:
        a, through[0] = _source(graph, a)
    elif m == 1:
        b, through[1] = _source(graph, b)
    option = Product(is_symmetric, (through[0], through[1]))
    return graph.call("product", [a, b], [((count, m, n), a.dtype)], option)[0]


def _source(graph: Graph, matrix: View) -> tuple[View, str]:
    """A matrix of magnitudes or squares is read from its source, to spare the cache."""
    op = graph.producers.get(matrix.buffer)
    if op is None or op.name not in ("abs", "square") or not op.reads[0].is_contiguous:
        return matrix, "copy"
    source = op.reads[0]
    return source.strided(matrix.shape, matrix.strides, matrix.offset), op.name


def _on_stacks(rule: Callable[..., Any]) -> Rule:
    """A rule for one axis of matrices, as a rule for any number of such axes."""

    def apply(graph: Graph, *operands: Value, **parameters: Any) -> list[Value]:
        stack = operands[0].shape[:-2]
        if any(0 in operand.shape for operand in operands):
            raise Unsupported("a factorisation of an empty matrix")

        def reshaped(value: Value, old: int, new: tuple[int, ...]) -> Value:
            return partwise(lambda v: graph.reshape(v, (*new, *v.shape[old:])), value)

        flat = (reshaped(own, len(stack), (math.prod(stack),)) for own in operands)
        return [reshaped(own, 1, stack) for own in rule(graph, *flat, **parameters)]

    return apply


def _is_own(graph: Graph, a: Value, work: float) -> bool:
    return isinstance(a, View) and work < graph.library_work


def _cholesky(graph: Graph, a: Any) -> list[Value]:
    if not _is_own(graph, a, a.shape[1] ** 3 / 3):
        lower = lapack.cholesky(graph, a)
        kept = lapack.on_or_below(graph, a.shape)
        return [partwise(lambda part: graph.map("select", kept, part, 0), lower)]
    (upper,) = graph.call("cholesky", [a.mT], [(a.shape, a.dtype)])
    last = upper.at(2, a.shape[1] - 1).at(1, a.shape[1] - 1).broadcast(a.shape, [0])
    return [graph.map("select", graph.map("eq", last, last), upper, np.nan).mT]


def _inverse_cholesky(graph: Graph, a: View) -> list[Value]:
    """The inverse of the lower factor, from the upper triangle."""
    (upper,) = graph.call("cholesky", [a], [(a.shape, a.dtype)])
    return [
        *graph.call("substitution", [upper.mT], [(a.shape, a.dtype)], (True, False))
    ]


def _triangular_solve(
    graph: Graph,
    a: Any,
    b: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> list[Value]:
    transposed = functools.partial(partwise, lambda view: view.mT)
    if conjugate_a and isinstance(a, Pair):
        a = Pair(a.real, graph.map("neg", a.imag))
    if transpose_a == left_side:
        a = transposed(a)
        lower = not lower
    b = b if left_side else transposed(b)
    _, n, count = b.shape
    if _is_own(graph, a, n * n * count) and (count > 1 or n < _LONG_SUBSTITUTION):
        (x,) = graph.call(
            "substitution", [a, b], [(b.shape, b.dtype)], (lower, unit_diagonal)
        )
    else:
        x = lapack.triangular_solve(graph, a, b, lower, unit_diagonal)
    return [x if left_side else transposed(x)]


def _eigh(graph: Graph, a: Any, *, lower: bool, subset_by_index: Any, **_: Any) -> Any:
    if subset_by_index not in (None, (0, a.shape[1])):
        raise Unsupported("a subset of eigenvalues")
    if isinstance(a, Pair) or a.shape[1] > _JACOBI_ORDER:
        return lapack.eigh(graph, a, lower)
    results = [(a.shape, a.dtype), (a.shape[:2], a.dtype)]
    rows, values = graph.call("eigh", [a if lower else a.mT], results)
    return rows.mT, values


def _least_eigenvalue(graph: Graph, a: Any) -> list[View]:
    """That of the Hermitian part."""
    rules = zip(("add", "sub"), parts_of(a), strict=False)
    parts = [graph.map("mul", graph.map(rule, v, v.mT), 0.5) for rule, v in rules]
    if isinstance(a, View) and a.shape[1] <= _HOUSEHOLDER_ORDER:
        return graph.call("least_eigenvalue", parts, [(a.shape[:1], a.dtype)])
    a = Pair(*parts) if isinstance(a, Pair) else parts[0]
    return [lapack.eigh(graph, a, lower=True, vectors=False)[1].at(1, 0)]


def _svd(
    graph: Graph, a: Value, *, full_matrices: bool, compute_uv: bool, **_: Any
) -> Any:
    return lapack.svd(graph, a, full_matrices, compute_uv)


def _qr(graph: Graph, a: View, *, full_matrices: bool, pivoting: bool, **_: Any) -> Any:
    if pivoting:
        raise Unsupported("a QR factorisation with pivoting")
    reflections: Any
    (count, m, n) = a.shape
    (reflections, taus) = lapack.geqrf(graph, a)
    shape = count, m, m if full_matrices else min(m, n)
    identity = graph.cast(
        graph.map("eq", graph.iota(shape, 1), graph.iota(shape, 2)), a.dtype
    )
    upper = reflections.sliced(1, 0, shape[2]).mT
    upper = graph.map("select", lapack.on_or_below(graph, upper.shape), upper, 0).mT
    return lapack.reflected(graph, reflections, taus, identity, True, False), upper


def _permutation(graph: Graph, pivots: View, *, permutation_size: int) -> View:
    """The order of the rows after LAPACK's exchanges."""
    shape = (*pivots.shape[:-1], permutation_size)
    last = pivots.ndim - 1
    by_step = pivots.transposed([last, *range(last)])
    rows = graph.iota(shape, last)

    def exchange(state: list[View]) -> list[View]:
        k, order = state
        other = indexing.row(graph, by_step, k).broadcast(shape, range(last))
        masks = [graph.map("eq", rows, place) for place in (k, other)]
        pair = [
            graph.reduce("max", graph.map("select", v, order, 0), [last]) for v in masks
        ]
        for mask, entry in zip(masks, pair[::-1], strict=True):
            order = graph.map(
                "select", mask, entry.broadcast(shape, range(last)), order
            )
        return [graph.map("add", k, 1), order]

    start = [graph.constant(0, np.int32), rows]
    return graph.loop(
        lambda v: graph.map("lt", v[0], by_step.shape[0]), exchange, start
    )[1]


def _lu(graph: Graph, a: Value) -> Any:
    factors, pivots = lapack.lu(graph, a)
    return factors, pivots, _permutation(graph, pivots, permutation_size=a.shape[1])


FACTORISATIONS: dict[str, Rule] = {
    "cholesky": _on_stacks(_cholesky),
    "inverse_cholesky": _on_stacks(_inverse_cholesky),
    "triangular_solve": _on_stacks(_triangular_solve),
    "eigh": _on_stacks(_eigh),
    "least_eigenvalue": _on_stacks(_least_eigenvalue),
    "svd": _on_stacks(_svd),
    "lu": _on_stacks(_lu),
    "qr": _on_stacks(_qr),
    "geqrf": _on_stacks(lambda graph, a: lapack.geqrf(graph, a)),
    "ormqr": _on_stacks(lambda *given, **flags: [lapack.reflected(*given, **flags)]),
}
"""These take complex matrices as they are."""
RULES: dict[str, Rule] = FACTORISATIONS | {
    "dot_general": _dot_general,
    "lu_pivots_to_permutation": _permutation,
}
