"""Sparse matrices whose places are constants, and whose values may be traced."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool

from ...backend import memory
from ...trees import Indices
from .values import (
    Value,
    alike,
    is_constant,
    joined,
    matrix_product,
    placed,
    summed,
    taken,
    times,
)

_LARGEST_INTEGER = 2**20
"""Larger coefficients become floats, so that their products cannot overflow."""
_ENTRY_BYTES = 100
"""What an entry takes at the peak of an operation, with its indices and their sorting."""
_FEW_ENTRIES = 10**6
"""For fewer, asking for the free memory would cost more than the operation."""


def require_room(entries: int) -> None:
    """Raises `MemoryError` unless so many coefficients can be worked on."""
    if entries > _FEW_ENTRIES:
        what = f"A step of the model, which has {entries} coefficients,"
        memory.require(_ENTRY_BYTES * entries, what)


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """One entry at each place, sorted by rows and then by columns.

    The values are integers for as long as variables have only been moved, added and
    negated. That is how a bare variable is told from one that is multiplied by data.
    """

    rows: Indices
    columns: Indices
    values: Value
    height: int

    @staticmethod
    def of(
        rows: Indices, columns: Indices, values: Value, height: int
    ) -> "Coefficients":
        """From entries in any order. Those at one place add up, and constant zeros go."""
        width = int(columns.max(initial=0)) + 1
        cells = rows.astype(np.int64) * width + columns
        if (np.diff(cells) <= 0).any():
            cells, targets = np.unique(cells, return_inverse=True)
            values = summed(values, targets, cells.size)
        rows, columns = np.divmod(cells, width)
        matrix = Coefficients(rows, columns, values, height)
        if not is_constant(values):
            return matrix
        if values.dtype.kind == "i" and abs(values).max(initial=0) > _LARGEST_INTEGER:
            matrix = matrix.with_values(values.astype(float))
        return matrix.where(np.asarray(matrix.values) != 0)

    @staticmethod
    def empty(height: int) -> "Coefficients":
        return Coefficients.identity(0, 0).with_height(height)

    @staticmethod
    def identity(size: int, first_column: int) -> "Coefficients":
        places = np.arange(size)
        return Coefficients(places, first_column + places, np.ones_like(places), size)

    @staticmethod
    def stacked(parts: Sequence["Coefficients"]) -> "Coefficients":
        """The rows of all."""
        starts = np.cumsum([0, *(part.height for part in parts)])
        none = np.zeros(0, int)
        return Coefficients(
            np.concatenate([none, *(v.rows + starts[k] for k, v in enumerate(parts))]),
            np.concatenate([none, *(part.columns for part in parts)]),
            joined([part.values for part in parts]),
            int(starts[-1]),
        )

    @property
    def size(self) -> int:
        return self.rows.size

    @functools.cached_property
    def counts(self) -> Indices:
        """The number of entries in each row."""
        return np.bincount(self.rows, minlength=self.height)

    @property
    def is_bare(self) -> bool:
        """Whether variables were only moved, added and negated."""
        return self.size == 0 or (
            is_constant(self.values) and self.values.dtype.kind == "i"
        )

    @property
    def T(self) -> "Coefficients":
        height = int(self.columns.max(initial=-1)) + 1
        return Coefficients.of(self.columns, self.rows, self.values, height)

    def with_values(self, values: Value) -> "Coefficients":
        return dataclasses.replace(self, values=values)

    def with_height(self, height: int) -> "Coefficients":
        return dataclasses.replace(self, height=height)

    def renumbered(self, places: Indices) -> "Coefficients":
        """With each column at its place. The places must keep the columns in order."""
        return dataclasses.replace(self, columns=places[self.columns])

    def applied(self, vector: Value) -> Value:
        """`self @ vector`."""
        values, entries = alike(self.values, taken(vector, self.columns))
        return summed(1.0 * values * entries, self.rows, self.height)

    def mapped(self, function: Callable[..., Value], *by_row: Value) -> "Coefficients":
        """With `function` of each value, and of its row's entry in each of `by_row`."""
        arguments = alike(self.values, *(taken(v, self.rows) for v in by_row))
        return Coefficients.of(
            self.rows, self.columns, function(*arguments), self.height
        )

    def real(self) -> "Coefficients":
        return self.mapped(lambda v: v.real)

    def imag(self) -> "Coefficients":
        return self.mapped(lambda v: v.imag)

    def conj(self) -> "Coefficients":
        return self.mapped(lambda v: v.conj())

    def where(self, kept: Bool[np.ndarray, " entries"]) -> "Coefficients":
        if kept.all():
            return self
        values = taken(self.values, np.flatnonzero(kept))
        return Coefficients(self.rows[kept], self.columns[kept], values, self.height)

    def take(self, source: Indices) -> "Coefficients":
        """The rows at these places, with an empty one for −1."""
        rows, entries = self._entries(source.ravel())
        values = taken(self.values, entries)
        return Coefficients(rows, self.columns[entries], values, source.size)

    def _entries(self, source: Indices) -> tuple[Indices, Indices]:
        """Each entry of these rows: its row's place in `source`, and its own."""
        counts = np.pad(self.counts, (0, 1))
        starts = (np.cumsum(counts) - counts)[source]
        counts = counts[source]
        require_room(int(counts.sum()))
        rows = np.repeat(np.arange(source.size), counts)
        return rows, np.arange(rows.size) + (starts - np.cumsum(counts) + counts)[rows]

    def dense(self, rows: Indices, columns: Indices) -> Value:
        """The block of these sorted rows and columns, which hold all the entries."""
        require_room(rows.size * columns.size)
        cells = np.searchsorted(rows, self.rows) * columns.size
        cells += np.searchsorted(columns, self.columns)
        block = placed(self.values, cells, rows.size * columns.size)
        return block.reshape(rows.size, columns.size)

    def __neg__(self) -> "Coefficients":
        return self.with_values(-self.values)

    def __add__(self, other: "Coefficients") -> "Coefficients":
        return Coefficients.of(
            np.append(self.rows, other.rows),
            np.append(self.columns, other.columns),
            joined([self.values, other.values]),
            self.height,
        )

    def __sub__(self, other: "Coefficients") -> "Coefficients":
        return self + -other

    def __matmul__(self, other: "Coefficients") -> "Coefficients":
        """Entry by entry, unless that takes more memory than dense blocks would."""
        counts = np.pad(other.counts, (0, 1))[np.minimum(self.columns, other.height)]
        left = self.where(counts > 0)
        rows = np.unique(left.rows)
        inner = np.unique(left.columns)
        columns = np.unique(other.columns)
        dense_cells = (rows.size + columns.size) * inner.size + rows.size * columns.size
        if counts.sum() > 2 * dense_cells:
            return left._dense_product(other, rows, inner, columns)
        return left._sparse_product(other)

    def _sparse_product(self, other: "Coefficients") -> "Coefficients":
        left, right = other._entries(self.columns)
        values = times(taken(self.values, left), taken(other.values, right))
        return Coefficients.of(
            self.rows[left], other.columns[right], values, self.height
        )

    def _dense_product(
        self, other: "Coefficients", rows: Indices, inner: Indices, columns: Indices
    ) -> "Coefficients":
        other = other.where(np.isin(other.rows, inner))
        values = matrix_product(self.dense(rows, inner), other.dense(inner, columns))
        pattern = self._pattern().dense(rows, inner) @ other._pattern().dense(
            inner, columns
        )
        cells = np.flatnonzero(pattern)
        i, j = np.divmod(cells, columns.size)
        return Coefficients.of(rows[i], columns[j], taken(values, cells), self.height)

    def _pattern(self) -> "Coefficients":
        return self.with_values(np.ones(self.size))
