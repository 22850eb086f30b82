"""Sparse matrices whose places are constants, and whose values may be traced."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array

from ...backend import memory
from ...shapes import Indices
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
    known: np.ndarray | None = None
    """If the values are traced: those that are constants even so, and NaN for the others.
    That is how `c @ x − norm(x)` shows its sign while it is traced."""

    @staticmethod
    def of(
        rows: Indices,
        columns: Indices,
        values: Value,
        height: int,
        known: np.ndarray | None = None,
    ) -> "Coefficients":
        """From entries in any order. Those at one place add up, and constant zeros go."""
        width = int(columns.max(initial=0)) + 1
        cells = rows.astype(np.int64) * width + columns
        if (np.diff(cells) <= 0).any():
            cells, targets = np.unique(cells, return_inverse=True)
            values = summed(values, targets, cells.size)
            known = (
                None
                if known is None
                else np.asarray(summed(known, targets, cells.size))
            )
        rows, columns = np.divmod(cells, width)
        if not is_constant(values):
            matrix = Coefficients(rows, columns, values, height, known)
            return matrix if known is None else matrix.where(known != 0)
        if values.dtype.kind == "i" and abs(values).max(initial=0) > _LARGEST_INTEGER:
            values = values.astype(float)
        return Coefficients(rows, columns, values, height).where(
            np.asarray(values) != 0
        )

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
            _known_of_all(parts),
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
        return Coefficients.of(self.columns, self.rows, self.values, height, self.known)

    @property
    def constants(self) -> np.ndarray:
        """Each value that is known while the model is traced, and NaN for the others."""
        if is_constant(self.values):
            return np.asarray(self.values)
        return np.full(self.size, np.nan) if self.known is None else self.known

    def entries(self, places: Indices) -> Value:
        """These values, in NumPy if they are all known."""
        if self.known is not None and not np.isnan(self.known[places]).any():
            return self.known[places]
        return taken(self.values, places)

    def with_values(self, values: Value) -> "Coefficients":
        return dataclasses.replace(self, values=values, known=None)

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
        factors = [taken(v, self.rows) for v in by_row]
        known = None
        if self.known is not None and is_constant(*factors):
            known = np.asarray(function(self.known, *factors))
        values = function(*alike(self.values, *factors))
        return Coefficients.of(self.rows, self.columns, values, self.height, known)

    def real(self) -> "Coefficients":
        return self.mapped(lambda v: v.real)

    def imag(self) -> "Coefficients":
        # The NaN that stands for a traced value must have it in both parts.
        known = None if self.known is None else self.known + 0j * self.known
        return dataclasses.replace(self, known=known).mapped(lambda v: v.imag)

    def conj(self) -> "Coefficients":
        return self.mapped(lambda v: v.conj())

    def where(self, kept: Bool[np.ndarray, " entries"]) -> "Coefficients":
        if kept.all():
            return self
        return self._picked(np.flatnonzero(kept), self.rows[kept], self.height)

    def take(self, source: Indices) -> "Coefficients":
        """The rows at these places, with an empty one for −1."""
        rows, entries = self._entries(source.ravel())
        return self._picked(entries, rows, source.size)

    def _picked(self, entries: Indices, rows: Indices, height: int) -> "Coefficients":
        values = self.entries(entries)
        is_partly_known = self.known is not None and not is_constant(values)
        known = self.constants[entries] if is_partly_known else None
        return Coefficients(rows, self.columns[entries], values, height, known)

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
        known = None if self.known is None else -self.known
        return dataclasses.replace(self, values=-self.values, known=known)

    def __add__(self, other: "Coefficients") -> "Coefficients":
        return Coefficients.of(
            np.append(self.rows, other.rows),
            np.append(self.columns, other.columns),
            joined([self.values, other.values]),
            self.height,
            _known_of_all([self, other]),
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
        known = None
        if not is_constant(values) and self._has_constants() and other._has_constants():
            known = self.constants[left] * other.constants[right]
        rows = self.rows[left]
        return Coefficients.of(rows, other.columns[right], values, self.height, known)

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
        known = None
        if not is_constant(values) and self._has_constants() and other._has_constants():
            # SciPy multiplies only the entries that are stored, so no other meets a NaN.
            product = self._sparse_constants(rows, inner) @ other._sparse_constants(
                inner, columns
            )
            known = csr_array(product).toarray().ravel()[cells]
        return Coefficients.of(
            rows[i], columns[j], taken(values, cells), self.height, known
        )

    def _pattern(self) -> "Coefficients":
        return self.with_values(np.ones(self.size))

    def _has_constants(self) -> bool:
        return self.size > 0 and (is_constant(self.values) or self.known is not None)

    def _sparse_constants(self, rows: Indices, columns: Indices) -> csr_array:
        places = (
            np.searchsorted(rows, self.rows),
            np.searchsorted(columns, self.columns),
        )
        return csr_array((self.constants, places), shape=(rows.size, columns.size))


def _known_of_all(parts: Sequence[Coefficients]) -> np.ndarray | None:
    """The `known` of their entries, end to end."""
    is_traced = any(part.size and not is_constant(part.values) for part in parts)
    if not is_traced or not any(part._has_constants() for part in parts):
        return None
    return np.concatenate([part.constants for part in parts], dtype=_wide_type(parts))


def _wide_type(parts: Sequence[Coefficients]) -> type:
    return complex if any(part.values.dtype.kind == "c" for part in parts) else float
