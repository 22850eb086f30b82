"""Cholesky's factorisation and triangular solves.

Both make each row of a result from a row of a source, less multiples of the rows before it.
A few rows, a panel, take the part of all earlier ones together, as a tile of a product.
"""

import abc
import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..graph.ops import TriangularSolve
from ..target import Target
from .arrays import Array, Index, Subscript, nest
from .llvm import Function
from .products import ColumnTiles, accumulated
from .registers import Integer, Register

PANEL_ROWS = 4
_MAX_UNBLOCKED_ORDER = 12
"""Up to this order, each row takes all earlier ones by itself."""

_Matrix: TypeAlias = Callable[[Integer, Subscript], Register]
"""From a row and a column to the entry."""
_Finish: TypeAlias = Callable[[Register, Index], Register]
"""The last step of a row's entries, from the total and its column."""


class _Structure(enum.Enum):
    """That of the result. Most of a triangle's zeros are skipped."""

    FULL = enum.auto()
    UPPER = enum.auto()
    LOWER = enum.auto()


class _Elimination(abc.ABC):
    """`x[i] = finish(source[i] − Σ weight[i, k] · x[k])`, over `k < i`."""

    def __init__(self, code: Function, target: Target, x: Array, structure: _Structure):
        self._code = code
        self._x = x
        self._structure = structure
        self._column_tiles = ColumnTiles(target, x, x.lanes, target.factor_tile_vectors)

    @abc.abstractmethod
    def source(self, i: Integer, j: Subscript) -> Register: ...

    @abc.abstractmethod
    def weight(self, i: Integer, k: Integer) -> Register: ...

    @abc.abstractmethod
    def finisher(self, i: Integer, partial: _Matrix, first: Integer) -> _Finish:
        """`partial` is the source less the part of the rows before `first`."""

    def write(self, panel: Array) -> None:
        code = self._code
        n = self._x.shape[0]
        if self._structure is not _Structure.FULL:
            for index in nest(code, self._x.shape):
                self._x[index] = 0
        if n <= _MAX_UNBLOCKED_ORDER:
            self._complete_rows(0, n, self.source)
            return
        for first in code.range(0, n, PANEL_ROWS):
            self._write_panel(code.integer(first), panel)

    def _write_panel(self, first: Register, panel: Array) -> None:
        last_row = self._x.shape[0] - 1
        rows = [(first + r).lesser(last_row) for r in range(PANEL_ROWS)]
        for columns in self._loop_over_columns(first, rows[-1] + 1):
            is_lower = self._structure is _Structure.LOWER
            earliest = columns[0].scalar(self._code) if is_lower else 0
            totals = self._eliminated(rows, columns, self.source, (earliest, first))
            indices = itertools.product(range(PANEL_ROWS), columns)
            for index, total in zip(indices, totals, strict=True):
                panel[index] = total
        self._complete_rows(first, rows[-1] + 1, lambda i, j: panel[i - first, j])

    def _complete_rows(self, first: Integer, stop: Integer, partial: _Matrix) -> None:
        for i in self._code.range(first, stop):
            finish = self.finisher(i, partial, first)
            for columns in self._loop_over_columns(i, i + 1):
                totals = self._eliminated([i], columns, partial, (first, i))
                for j, total in zip(columns, totals, strict=True):
                    self._x[i, j] = finish(total, j)

    def _loop_over_columns(
        self, first: Integer, stop: Integer
    ) -> Iterator[list[Index]]:
        """The tiles that are not zero in the rows from `first` to before `stop`."""
        return self._column_tiles.loop(
            self._code,
            start=first if self._structure is _Structure.UPPER else 0,
            stop=stop if self._structure is _Structure.LOWER else None,
        )

    def _eliminated(
        self,
        rows: Sequence[Integer],
        columns: Sequence[Index],
        matrix: _Matrix,
        span: tuple[Integer, Integer],
    ) -> list[Register]:
        """A tile of the matrix, less the part of this span of the result's rows."""
        width = self._x.lanes * self._column_tiles.width
        return accumulated(
            self._code,
            [matrix(i, j).spread(width) for i in rows for j in columns],
            span,
            left=lambda k: [self.weight(i, k) for i in rows],
            right=lambda k: [self._x[k, j] for j in columns],
            subtract=True,
        )


class _Cholesky(_Elimination):
    def __init__(self, code: Function, target: Target, upper: Array, matrix: Array):
        super().__init__(code, target, upper, _Structure.UPPER)
        self._matrix = matrix

    def source(self, i: Integer, j: Subscript) -> Register:
        return self._matrix[i, j]

    def weight(self, i: Integer, k: Integer) -> Register:
        return self._x[k, i]

    def finisher(self, i: Integer, partial: _Matrix, first: Integer) -> _Finish:
        code = self._code

        def above(k: Integer) -> list[Register]:
            return [self._x[k, i]]

        diagonal = [partial(i, i).spread(self._x.lanes)]
        (square,) = accumulated(code, diagonal, (first, i), above, above, subtract=True)
        pivot = (square > 0).select(square, np.nan).sqrt()
        scale = 1 / pivot

        def finish(total: Register, j: Index) -> Register:
            column = j.register(code)
            return (column > i).select(total * scale, column.equals(i).select(pivot, 0))

        return finish


class _ForwardSubstitution(_Elimination):
    """With no `rhs`, it inverts the triangle."""

    def __init__(
        self,
        code: Function,
        target: Target,
        x: Array,
        lower: Array,
        rhs: Array | None,
        has_unit_diagonal: bool,
    ):
        structure = _Structure.LOWER if rhs is None else _Structure.FULL
        super().__init__(code, target, x, structure)
        self._lower = lower
        self._rhs = rhs
        self._has_unit_diagonal = has_unit_diagonal

    def source(self, i: Integer, j: Subscript) -> Register:
        if self._rhs is not None:
            return self._rhs[i, j]
        is_diagonal = Index.of(j).register(self._code).equals(i)
        return is_diagonal.select(self._code.literal(1, self._x.dtype), 0)

    def weight(self, i: Integer, k: Integer) -> Register:
        return self._lower[i, k]

    def finisher(self, i: Integer, partial: _Matrix, first: Integer) -> _Finish:
        scale = 1 if self._has_unit_diagonal else 1 / self._lower[i, i]
        return lambda total, _column: total * scale


def cholesky(
    target: Target, code: Function, factors: Array, matrices: Array, panel: Array
) -> None:
    for k in code.range(0, matrices.shape[0]):
        _Cholesky(code, target, factors.part(k), matrices.part(k)).write(panel)


def substitute(
    op: TriangularSolve,
    target: Target,
    code: Function,
    results: Array,
    triangles: Array,
    right_sides: Array,
    panel: Array,
) -> None:
    for k in code.range(0, triangles.shape[0]):
        x = results.part(k)
        triangle = triangles.part(k)
        rhs = right_sides.part(k)
        if not op.is_lower:
            x = x.flipped(0)
            triangle = triangle.flipped(0, 1)
            rhs = rhs.flipped(0)
        is_unit = op.has_unit_diagonal
        _ForwardSubstitution(code, target, x, triangle, rhs, is_unit).write(panel)


def invert(
    op: TriangularSolve,
    target: Target,
    code: Function,
    results: Array,
    triangles: Array,
    panel: Array,
) -> None:
    for k in code.range(0, triangles.shape[0]):
        x = results.part(k)
        lower = triangles.part(k)
        is_unit = op.has_unit_diagonal
        _ForwardSubstitution(code, target, x, lower, None, is_unit).write(panel)
