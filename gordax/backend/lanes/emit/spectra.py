"""Eigenvalues of small symmetric matrices. A lane's result never depends on the others."""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Array, nest
from .llvm import Function
from .registers import BOOL, Integer, Register
from .scalars import maximum

_MAX_SWEEPS = 30
"""Jacobi's method converges quadratically, and takes under ten."""
_BRACKET_SECTIONS = 4
"""A bracket is cut into this many, whose divisions overlap in time."""


def _normalised(code: Function, a: Array, matrix: Array) -> Register:
    """Copy the lower triangle to both of `a`'s, over its largest entry, which is returned.

    That is NaN if any entry is not finite, and `a` is then zero.
    """
    n = a.shape[0]
    largest = [code.literal(np.finfo(a.dtype).tiny, a.dtype, a.lanes)]
    for i in code.range(0, n, carry=largest):
        for j in code.range(0, i + 1, carry=largest):
            largest[0] = maximum(abs(matrix[i, j]), largest[0])
    is_finite = largest[0] < np.inf
    for i in code.range(0, n):
        for j in code.range(0, i + 1):
            _set_symmetric(a, i, j, is_finite.select(matrix[i, j] / largest[0], 0))
    return is_finite.select(largest[0], np.nan)


def _set_symmetric(a: Array, i: Integer, j: Integer, entry: Register) -> None:
    a[i, j] = entry
    a[j, i] = entry


def eigh(
    code: Function, bases: Array, spectra: Array, matrices: Array, a: Array
) -> None:
    """The cyclic method of Jacobi. The eigenvectors are rows, in rising order."""
    n = a.shape[0]
    one = code.literal(1, a.dtype)
    for b in code.range(0, matrices.shape[0]):
        basis = bases.part(b)
        values = spectra.part(b)
        size = _normalised(code, a, matrices.part(b))
        for i, j in nest(code, a.shape):
            basis[i, j] = code.integer(i).equals(j).select(one, 0)
        _diagonalise(code, a, basis)
        for i in code.range(0, n):
            values[i] = a[i, i]
        _sort(code, values, basis)
        # A rotation by nothing, for another lane's sake, may have changed a zero's sign.
        for i in code.range(0, n):
            values[i] = (values[i] + 0) * size
            for j in code.range(0, n):
                basis[i, j] = (size > 0).select(basis[i, j] + 0, np.nan)


def _diagonalise(code: Function, a: Array, basis: Array) -> None:
    """Once a sweep has rotated no lane, the later sweeps have no trips."""
    n = a.shape[0]
    going = [code.literal(True, BOOL)]
    for _ in code.range(0, _MAX_SWEEPS if n > 1 else 0, carry=going):
        rotated = [code.literal(False, BOOL, a.lanes)]
        for p in code.range(0, going[0].select(n - 1, 0), carry=rotated):
            for q in code.range(p + 1, n, carry=rotated):
                rotated[0] |= _rotate(code, a, basis, p, q)
        going[0] = rotated[0].any()


def _rotate(code: Function, a: Array, basis: Array, p: Integer, q: Integer) -> Register:
    """Clear `a[p, q]`, in the lanes where it is not negligible, which are returned."""
    eps = float(np.finfo(a.dtype).eps)
    first = a[p, p]
    second = a[q, q]
    off_diagonal = a[p, q]
    rotates = off_diagonal * off_diagonal > (
        eps * eps / 4 * abs(first * second)
    ).greater(eps**4)
    with code.when(rotates.any()):
        half = (second - first) * 0.5
        radius = (half * half + off_diagonal * off_diagonal).sqrt()
        tangent = rotates.select(
            off_diagonal / (half + (half < 0).select(-radius, radius)), 0
        )
        cosine = 1 / (1 + tangent * tangent).sqrt()
        sine = tangent * cosine
        for k in code.range(0, a.shape[0]):
            u = a[p, k]
            v = a[q, k]
            _set_symmetric(a, p, k, cosine * u - sine * v)
            _set_symmetric(a, q, k, sine * u + cosine * v)
            u = basis[p, k]
            v = basis[q, k]
            basis[p, k] = cosine * u - sine * v
            basis[q, k] = sine * u + cosine * v
        a[p, p] = first - tangent * off_diagonal
        a[q, q] = second + tangent * off_diagonal
        _set_symmetric(a, p, q, rotates.select(0, off_diagonal))
    return rotates


def _sort(code: Function, values: Array, rows: Array) -> None:
    n = values.shape[0]
    for i in code.range(0, n - 1):
        for j in code.range(i + 1, n):
            u = values[i]
            v = values[j]
            swaps = v < u
            values[i] = swaps.select(v, u)
            values[j] = swaps.select(u, v)
            for k in code.range(0, n):
                u = rows[i, k]
                v = rows[j, k]
                rows[i, k] = swaps.select(v, u)
                rows[j, k] = swaps.select(u, v)


def least_eigenvalue(
    code: Function, least: Array, matrices: Array, a: Array, vectors: Array
) -> None:
    """Narrow down the largest shift that leaves a tridiagonal form positive definite."""
    n = a.shape[0]
    squares = vectors.part(0)
    for b in code.range(0, matrices.shape[0]):
        size = _normalised(code, a, matrices.part(b))
        squares[0] = 0
        for k in code.range(0, n - 1):
            squares[k + 1] = _reflect(code, a, vectors.part(1), vectors.part(2), k)
        least[b] = _least_of_tridiagonal(code, a, squares) * size


def _least_of_tridiagonal(code: Function, a: Array, squares: Array) -> Register:
    """Of `a`'s diagonal, with the roots of `squares` beside it. It is within `±n`."""
    n = a.shape[0]
    bits = np.finfo(a.dtype).nmant + 2 + math.log2(n)
    rounds = math.ceil(bits / math.log2(_BRACKET_SECTIONS))
    # The lower end, and the width.
    bracket = [code.literal(v, a.dtype, a.lanes) for v in (-n, 2 * n)]
    for _ in code.range(0, rounds, carry=bracket):
        low = bracket[0]
        width = bracket[1] / _BRACKET_SECTIONS
        shifts = [low + width * k for k in range(1, _BRACKET_SECTIONS)]
        # A pivot that is not positive stays, and marks its shift as too large.
        pivots = [code.literal(1, a.dtype, a.lanes)] * len(shifts)
        for k in code.range(0, n, carry=pivots):
            entry = a[k, k]
            square = squares[k]
            pivots[:] = [
                (pivot > 0).select(entry - shift - square / pivot, pivot)
                for pivot, shift in zip(pivots, shifts, strict=True)
            ]
        for pivot, shift in zip(pivots, shifts, strict=True):
            low = (pivot > 0).select(shift, low)
        bracket[:] = [low, width]
    return bracket[0]


def _reflect(code: Function, a: Array, v: Array, w: Array, k: Integer) -> Register:
    """Householder's step on the rows after `k`. The result is the square beside `a[k, k]`."""
    n = a.shape[0]
    zero = code.literal(0, a.dtype, a.lanes)

    def total(term: Callable[[Integer], Register]) -> Register:
        carry = [zero]
        for j in code.range(k + 1, n, carry=carry):
            carry[0] += term(j)
        return carry[0]

    square = total(lambda j: a[k, j] * a[k, j])
    first = a[k, k + 1]
    length = (first < 0).select(-square.sqrt(), square.sqrt())
    # A negligible tail is left as it is.
    is_large = square > float(np.finfo(a.dtype).eps) ** 4
    scale = is_large.select(1 / (square + length * first), 0)
    for j in code.range(k + 1, n):
        v[j] = a[k, j]
    v[k + 1] = first + length
    for i in code.range(k + 1, n):
        w[i] = scale * total(lambda j, i=i: a[i, j] * v[j])
    correction = 0.5 * scale * total(lambda j: w[j] * v[j])
    for i in code.range(k + 1, n):
        w[i] -= correction * v[i]
    for i in code.range(k + 1, n):
        for j in code.range(k + 1, n):
            a[i, j] = a[i, j] - v[i] * w[j] - w[i] * v[j]
    return square
