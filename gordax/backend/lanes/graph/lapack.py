"""Calls of BLAS and LAPACK, for what is large, complex or rare. Each takes a stack."""

from typing import Any, NamedTuple

import numpy as np

from .builder import Graph
from .views import Pair, Unsupported, Value, View, parts_of, partwise

_BLOCK = 64
"""Work arrays leave room for LAPACK's blocks of up to this many columns."""


class Space(NamedTuple):
    """An array among a routine's arguments, for one matrix of the stack."""

    size: int
    dtype: np.dtype
    is_given: bool = False
    is_returned: bool = False


class Call(NamedTuple):
    routine: str
    arguments: tuple[bytes | Space, ...]
    work: float
    """Its multiplications, roughly."""


class _Changed(NamedTuple):
    """A matrix that the routine overwrites."""

    matrices: Value


def _call(
    graph: Graph, routine: str, like: Value, *arguments: Any, work: float = 0
) -> Any:
    """The returned arrays, each with a row for every matrix of `like`."""
    count = like.shape[0]
    dtype = like.dtype
    reads = []
    listed = []
    for argument in arguments:
        is_changed = isinstance(argument, _Changed)
        if is_changed or isinstance(argument, View | Pair):
            reads.append(
                own := _by_columns(graph, argument.matrices if is_changed else argument)
            )
            argument = Space(own.shape[1], own.dtype, True, is_changed)
        elif isinstance(argument, str):
            argument = argument.encode()
        elif not isinstance(argument, Space):
            argument = np.array(
                argument, dtype if type(argument) is float else "i"
            ).tobytes()
        listed.append(argument)
    spaces = [v for v in listed if isinstance(v, Space) and v.is_returned]
    call = Call("sdcz"["fdFD".index(dtype.char)] + routine, tuple(listed), work)
    return graph.call(
        "library", reads, [((count, v.size), v.dtype) for v in spaces], call
    )


def _by_columns(graph: Graph, matrices: Value) -> View:
    parts = [part.mT for part in parts_of(matrices)]
    whole = graph.contiguous(graph.stack(parts, 3))
    return graph.reshape(whole, (whole.shape[0], whole.size // whole.shape[0]))


def _matrices(graph: Graph, flat: View, rows: int, columns: int, like: Value) -> Value:
    whole = graph.reshape(flat, (flat.shape[0], columns, rows, len(parts_of(like))))
    parts = [whole.at(3, k).mT for k in range(whole.shape[3])]
    return Pair(*parts) if isinstance(like, Pair) else parts[0]


def _space(size: int, like: Value, returned: bool = False) -> Space:
    parts = parts_of(like)
    return Space(max(size, 1) * len(parts), parts[0].dtype, False, returned)


def _integers(size: int, returned: bool = False) -> Space:
    return Space(size, np.dtype(np.int32), False, returned)


_INFO = _integers(1, returned=True)


def _unless(graph: Graph, failed: View, value: Value, fill: float = np.nan) -> Any:
    """The value, with `fill` all over each matrix that has failed."""
    failed = graph.cast(failed.squeezed(), bool)
    mask = failed.broadcast(value.shape, [0][: failed.ndim])
    return partwise(lambda part: graph.map("select", mask, fill, part), value)


def _finite(graph: Graph, a: Value) -> tuple[Value, View]:
    """Zeros for each matrix that is not finite, on which LAPACK may not end; and which."""
    flags = [graph.map("is_finite", part) for part in parts_of(a)]
    bad = graph.map("not", graph.reduce("and", graph.stack(flags, 3), (1, 2, 3)))
    return _unless(graph, bad, a, 0), bad


def _stored(a: View) -> tuple[View, str, int]:
    """The matrix or its transpose, as lies in columns; which; and its rows."""
    return (a, "N", a.shape[1]) if a.mT.is_contiguous else (a.mT, "T", a.shape[2])


def product(graph: Graph, a: View, b: View) -> View:
    """Fortran's result is in columns, so it gets the transposes."""
    (count, m, k) = a.shape
    n = b.shape[2]
    (left, left_form, left_rows), (right, right_form, right_rows) = map(
        _stored, (b.mT, a.mT)
    )
    result = 0.0, _space(m * n, a, True), n
    if a != b.mT:
        given = left_form, right_form, n, m, k, 1.0, left, left_rows, right, right_rows
        (flat,) = _call(graph, "gemm", a, *given, *result, work=m * n * k)
        return graph.reshape(flat, (count, m, n))
    given = "L", left_form, n, k, 1.0, left, left_rows
    (flat,) = _call(graph, "syrk", a, *given, *result, work=m * n * k)
    upper = graph.reshape(flat, (count, n, n))
    return graph.map("select", on_or_below(graph, upper.shape), upper.mT, upper)


def on_or_below(graph: Graph, shape: tuple[int, ...]) -> View:
    return graph.map("ge", graph.iota(shape, 1), graph.iota(shape, 2))


def cholesky(graph: Graph, a: Value) -> Value:
    """Above the diagonal, it keeps the entries of `a`."""
    n = a.shape[1]
    flat, info = _call(graph, "potrf", a, "L", n, _Changed(a), n, _INFO, work=n**3 / 3)
    return _unless(graph, info, _matrices(graph, flat, n, n, a))


def triangular_solve(
    graph: Graph, a: Value, b: Value, lower: bool, unit: bool
) -> Value:
    """`a⁻¹b`. Neither is copied into another order."""
    (_, n, count) = b.shape
    form = "N"
    side = "L"
    if isinstance(a, View) and not a.mT.is_contiguous:
        a = a.mT
        form = "T"
        lower = not lower
    if flipped := isinstance(b, View) and count > 1 and b.is_contiguous:
        b = partwise(lambda v: v.mT, b)
        form = "T" if form == "N" else "N"
        side = "R"
    flags = ("L" if lower else "U", form, "U" if unit else "N")
    (_, rows, columns) = b.shape
    if count == 1:
        (flat,) = _call(graph, "trsv", a, *flags, n, a, n, _Changed(b), 1)
    else:
        given = side, *flags, rows, columns, 1.0, a, n, _Changed(b), rows
        (flat,) = _call(graph, "trsm", a, *given, work=n * n * count)
    x: Any = _matrices(graph, flat, rows, columns, b)
    return x.mT if flipped else x


def eigh(
    graph: Graph, a: Value, lower: bool, vectors: bool = True
) -> tuple[Value, View]:
    n = a.shape[1]
    real = parts_of(a)[0]
    (a, bad) = _finite(graph, a)
    size = 1 + (6 + _BLOCK) * n + 2 * n * n * vectors
    spaces = [_space(size, a), size] + [_space(size, real), size] * isinstance(a, Pair)
    given = "V" if vectors else "N", "L" if lower else "U", n, _Changed(a), n
    flat, values, info = _call(
        graph,
        "heevd" if isinstance(a, Pair) else "syevd",
        a,
        *(
            *given,
            _space(n, real, True),
            *spaces,
            _integers(3 + 5 * n),
            3 + 5 * n,
            _INFO,
        ),
        work=4 * n**3,
    )
    failed = graph.map("or", bad, graph.cast(info.at(1, 0), bool))
    basis = _matrices(graph, flat, n, n, a)
    return _unless(graph, failed, basis), _unless(graph, failed, values)


def svd(graph: Graph, a: Value, full: bool, vectors: bool) -> list[Value]:
    (_, m, n) = a.shape
    real = parts_of(a)[0]
    (a, bad) = _finite(graph, a)
    k = min(m, n)
    most = max(m, n)
    left, right = (m, n) if full else (k, k)
    size = 5 * k * k + 2 * k * most + _BLOCK * (m + n)
    spaces = [_space(size, a), size] + [_space(size, real)] * isinstance(a, Pair)
    _, values, u, vt, info = _call(
        graph,
        "gesdd",
        a,
        *("NSA"[vectors * (1 + full)], m, n, _Changed(a), m, _space(k, real, True)),
        *(_space(m * left, a, True), m, _space(right * n, a, True), right),
        *(*spaces, _integers(8 * k), _INFO),
        work=8 * k * k * most,
    )
    failed = graph.map("or", bad, graph.cast(info.at(1, 0), bool))
    results = values, _matrices(graph, u, m, left, a), _matrices(graph, vt, right, n, a)
    return [_unless(graph, failed, result) for result in results[: 3 if vectors else 1]]


def lu(graph: Graph, a: Value) -> tuple[Value, View]:
    """The factors, and the row that each row was exchanged with, counted from 0."""
    _, m, n = a.shape
    given = m, n, _Changed(a), m, _integers(min(m, n), True), _INFO
    flat, pivots, _ = _call(graph, "getrf", a, *given, work=m * n * min(m, n) / 2)
    return _matrices(graph, flat, m, n, a), graph.map("sub", pivots, 1)


def _work(a: Value) -> tuple[Space, int, Space]:
    if isinstance(a, Pair):
        raise Unsupported("a complex QR factorisation")
    size = _BLOCK * (_BLOCK + 1 + max(a.shape[1:]))
    return _space(size, a), size, _integers(1)


def geqrf(graph: Graph, a: View) -> tuple[Value, View]:
    _, m, n = a.shape
    given = m, n, _Changed(a), m, _space(min(m, n), a, True), *_work(a)
    flat, taus = _call(graph, "geqrf", a, *given, work=m * n * min(m, n))
    return _matrices(graph, flat, m, n, a), taus


def reflected(
    graph: Graph, a: View, taus: View, c: View, left: bool, transpose: bool
) -> Value:
    """`c`, multiplied by the reflections that `geqrf` found."""
    (count, m, n) = c.shape
    k = taus.shape[1]
    work = _work(c)
    flags = "L" if left else "R", "T" if transpose else "N"
    # LAPACK writes into the reflections while it applies them.
    given = _Changed(a), a.shape[1], graph.reshape(taus, (count, k, 1)), _Changed(c), m
    _, flat = _call(
        graph, "ormqr", c, *flags, m, n, k, *given, *work, work=2 * m * n * k
    )
    return _matrices(graph, flat, m, n, c)
