"""Calls of BLAS and LAPACK, for what is large, complex or rare. Each takes a stack."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.ops import ArrayArgument, LibraryCall
from ..graph.views import Shape, View
from .values import Pair, Value, as_real, parts_of, partwise

_BLOCK_COLUMNS = 64
"""Work arrays leave room for LAPACK's blocks of up to this many columns."""
_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}


class _Overwritten(NamedTuple):
    """Matrices that are both an operand and a result."""

    matrices: Value


_Argument: TypeAlias = str | int | float | Value | _Overwritten | ArrayArgument


def _work(size: int, like: Value) -> ArrayArgument:
    """Scratch memory for so many entries, real or complex."""
    parts = parts_of(like)
    return ArrayArgument(max(size, 1) * len(parts), parts[0].dtype)


def _integer_work(size: int) -> ArrayArgument:
    return ArrayArgument(size, np.dtype(np.int32))


def _result(size: int, like: Value) -> ArrayArgument:
    return _work(size, like)._replace(is_result=True)


def _integer_result(size: int) -> ArrayArgument:
    return _integer_work(size)._replace(is_result=True)


_INFO = _integer_result(1)


def _call(
    graph: Builder,
    routine: str,
    like: Value,
    arguments: Sequence[_Argument],
    work: float = 0,
) -> Sequence[View]:
    """The routine's results, each with a row for every matrix of `like`."""
    operands = []
    encoded: list[bytes | ArrayArgument] = []
    for argument in arguments:
        match argument:
            case str():
                encoded.append(argument.encode())
            case float():
                encoded.append(np.array(argument, like.dtype).tobytes())
            case ArrayArgument():
                encoded.append(argument)
            case View() | Pair() | _Overwritten():
                is_result = isinstance(argument, _Overwritten)
                flat = _by_columns(graph, argument.matrices if is_result else argument)
                operands.append(flat)
                encoded.append(
                    ArrayArgument(flat.shape[1], flat.dtype, True, is_result)
                )
            case _:
                encoded.append(np.array(argument, np.int32).tobytes())
    results = [
        graph.new((like.shape[0], array.size), array.dtype)
        for array in encoded
        if isinstance(array, ArrayArgument) and array.is_result
    ]
    name = _PREFIXES[like.dtype.name] + routine
    return graph.share(
        LibraryCall(name, tuple(encoded), operands, results, work)
    ).results


def _by_columns(graph: Builder, matrices: Value) -> View:
    """Each matrix as Fortran stores it, in one row."""
    parts = [part.mT for part in parts_of(matrices)]
    whole = graph.contiguous(graph.stack(parts, 3))
    return graph.reshape(whole, (whole.shape[0], whole.size // whole.shape[0]))


def _matrices(
    graph: Builder, flat: View, rows: int, columns: int, like: Value
) -> Value:
    """The inverse of `_by_columns`."""
    whole = graph.reshape(flat, (flat.shape[0], columns, rows, len(parts_of(like))))
    parts = [whole.indexed(3, k).mT for k in range(whole.shape[3])]
    return Pair(*parts) if isinstance(like, Pair) else parts[0]


def _filled_where(graph: Builder, flags: View, value: Value, fill: float) -> Value:
    """The value, with `fill` all over each matrix whose flag is not zero."""
    flags = graph.cast(flags.squeezed(), bool)
    mask = flags.broadcast(value.shape, range(flags.ndim))
    return partwise(lambda part: graph.select(mask, fill, part), value)


def _not_finite(graph: Builder, a: Value) -> View:
    """Which matrices are not. LAPACK may not end on one, so it gets zeros instead."""
    flags = [graph.map(Opcode.IS_FINITE, part) for part in parts_of(a)]
    is_finite = graph.reduce(Opcode.AND, graph.stack(flags, 3), (1, 2, 3))
    return graph.map(Opcode.NOT, is_finite)


def _failed(graph: Builder, not_finite: View, info: View) -> View:
    return graph.map(Opcode.OR, not_finite, graph.cast(info.indexed(1, 0), bool))


def lower_triangle(graph: Builder, shape: Shape) -> View:
    """A mask, which includes the diagonal."""
    return graph.map(Opcode.GE, graph.iota(shape, 1), graph.iota(shape, 2))


def _in_columns(a: View) -> tuple[View, str]:
    """The matrix or its transpose, whichever lies in columns; and BLAS's flag for that."""
    return (a, "N") if a.mT.is_contiguous else (a.mT, "T")


def product(graph: Builder, a: View, b: View) -> View:
    """Fortran's result is in columns, so it gets the transposes."""
    count, m, k = a.shape
    n = b.shape[2]
    left, left_form = _in_columns(b.mT)
    right, right_form = _in_columns(a.mT)
    first = [1.0, left, left.shape[1]]
    result = [0.0, _result(m * n, a), n]
    if a != b.mT:
        arguments = [
            left_form,
            right_form,
            n,
            m,
            k,
            *first,
            right,
            right.shape[1],
            *result,
        ]
        (flat,) = _call(graph, "gemm", a, arguments, work=m * n * k)
        return graph.reshape(flat, (count, m, n))
    arguments = ["L", left_form, n, k, *first, *result]
    (flat,) = _call(graph, "syrk", a, arguments, work=m * n * k)
    upper = graph.reshape(flat, (count, n, n))
    return graph.select(lower_triangle(graph, upper.shape), upper.mT, upper)


def cholesky(graph: Builder, a: Value) -> Value:
    """Above the diagonal, it keeps the entries of `a`."""
    n = a.shape[1]
    arguments = ["L", n, _Overwritten(a), n, _INFO]
    flat, info = _call(graph, "potrf", a, arguments, work=n**3 / 3)
    return _filled_where(graph, info, _matrices(graph, flat, n, n, a), np.nan)


def triangular_solve(
    graph: Builder, a: Value, b: Value, is_lower: bool, has_unit_diagonal: bool
) -> Value:
    """`a⁻¹b`. Neither is copied into another order."""
    _, n, count = b.shape
    transposes_a = isinstance(a, View) and not a.mT.is_contiguous
    transposes_b = isinstance(b, View) and count > 1 and b.is_contiguous
    if transposes_a:
        a = a.mT
        is_lower = not is_lower
    if transposes_b:
        b = b.mT
    flags = [
        "L" if is_lower else "U",
        "N" if transposes_a == transposes_b else "T",
        "U" if has_unit_diagonal else "N",
    ]
    _, rows, columns = b.shape
    if count == 1:
        (flat,) = _call(graph, "trsv", a, [*flags, n, a, n, _Overwritten(b), 1])
    else:
        side = "R" if transposes_b else "L"
        arguments = [side, *flags, rows, columns, 1.0, a, n, _Overwritten(b), rows]
        (flat,) = _call(graph, "trsm", a, arguments, work=n * n * count)
    x = _matrices(graph, flat, rows, columns, b)
    return x.mT if transposes_b else x


def eigh(
    graph: Builder, a: Value, lower: bool, with_vectors: bool = True
) -> tuple[Value, View]:
    n = a.shape[1]
    not_finite = _not_finite(graph, a)
    a = _filled_where(graph, not_finite, a, 0)
    real = parts_of(a)[0]
    size = 1 + (6 + _BLOCK_COLUMNS) * n + (2 * n * n if with_vectors else 0)
    arguments = [
        *("V" if with_vectors else "N", "L" if lower else "U", n),
        *(_Overwritten(a), n),
        _result(n, real),
        *(_work(size, a), size),
        *((_work(size, real), size) if isinstance(a, Pair) else ()),
        *(_integer_work(3 + 5 * n), 3 + 5 * n),
        _INFO,
    ]
    routine = "heevd" if isinstance(a, Pair) else "syevd"
    flat, values, info = _call(graph, routine, a, arguments, work=4 * n**3)
    failed = _failed(graph, not_finite, info)
    vectors = _filled_where(graph, failed, _matrices(graph, flat, n, n, a), np.nan)
    return vectors, as_real(_filled_where(graph, failed, values, np.nan))


def svd(graph: Builder, a: Value, is_full: bool, with_vectors: bool) -> list[Value]:
    _, m, n = a.shape
    not_finite = _not_finite(graph, a)
    a = _filled_where(graph, not_finite, a, 0)
    real = parts_of(a)[0]
    k = min(m, n)
    u_columns = m if is_full else k
    vt_rows = n if is_full else k
    job = "N"
    if with_vectors:
        job = "A" if is_full else "S"
    size = 5 * k * k + 2 * m * n + _BLOCK_COLUMNS * (m + n)
    arguments = [
        *(job, m, n),
        *(_Overwritten(a), m),
        _result(k, real),
        *(_result(m * u_columns, a), m),
        *(_result(vt_rows * n, a), vt_rows),
        *(_work(size, a), size),
        *([_work(size, real)] if isinstance(a, Pair) else []),
        _integer_work(8 * k),
        _INFO,
    ]
    _, values, u, vt, info = _call(graph, "gesdd", a, arguments, work=8 * k * m * n)
    failed = _failed(graph, not_finite, info)
    results: list[Value] = [values]
    if with_vectors:
        results.append(_matrices(graph, u, m, u_columns, a))
        results.append(_matrices(graph, vt, vt_rows, n, a))
    return [_filled_where(graph, failed, result, np.nan) for result in results]


def lu(graph: Builder, a: Value) -> tuple[Value, View]:
    """The factors, and the row that each row was exchanged with, counted from 0."""
    _, m, n = a.shape
    arguments = [m, n, _Overwritten(a), m, _integer_result(min(m, n)), _INFO]
    flat, pivots, _ = _call(graph, "getrf", a, arguments, work=m * n * min(m, n) / 2)
    return _matrices(graph, flat, m, n, a), graph.sub(pivots, 1)


def _qr_workspace(a: Value) -> list[_Argument]:
    """The last arguments of both routines. Their `info` tells only of bad arguments."""
    if isinstance(a, Pair):
        raise Unsupported("a complex QR factorisation")
    size = _BLOCK_COLUMNS * (_BLOCK_COLUMNS + 1 + max(a.shape[1:]))
    return [_work(size, a), size, _integer_work(1)]


def geqrf(graph: Builder, a: Value) -> tuple[View, View]:
    """Householder's reflections, with `R` above them; and their factors."""
    _, m, n = a.shape
    arguments = [m, n, _Overwritten(a), m, _result(min(m, n), a), *_qr_workspace(a)]
    flat, taus = _call(graph, "geqrf", a, arguments, work=m * n * min(m, n))
    return as_real(_matrices(graph, flat, m, n, a)), taus


def ormqr(
    graph: Builder, a: Value, taus: Value, c: Value, left: bool, transpose: bool
) -> View:
    """`c`, multiplied by the reflections from `geqrf`."""
    count, m, n = c.shape
    k = taus.shape[1]
    workspace = _qr_workspace(c)
    arguments = [
        *("L" if left else "R", "T" if transpose else "N", m, n, k),
        # LAPACK writes into the reflections while it applies them.
        *(_Overwritten(a), a.shape[1]),
        graph.reshape(as_real(taus), (count, k, 1)),
        *(_Overwritten(c), m),
        *workspace,
    ]
    _, flat = _call(graph, "ormqr", c, arguments, work=2 * m * n * k)
    return as_real(_matrices(graph, flat, m, n, c))
