"""Products with a large sparse matrix on a CPU, by a native routine.

Its entries are sorted by rows. Those in consecutive columns form *runs*, which need no index
for each entry, so a dense block costs about what it would by itself.
"""

import operator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend import native
from ...backend.lanes.emit.frames import Frame
from ...backend.lanes.emit.pointers import Pointer, stretches
from ...backend.lanes.emit.registers import Register
from ...shapes import Indices
from .segments import scattered, take

Table = TypeVar("Table")

_LEAST_RUN = 8


class _Tables(NamedTuple, Generic[Table]):
    run_rows: Table
    run_columns: Table
    run_starts: Table
    """The runs have the first values."""
    rows: Table
    """Those with other entries."""
    row_starts: Table
    columns: Table
    """For every entry."""


class Compressed:
    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]):
        cells = rows.astype(np.int64) * (shape[1] + 1) + columns
        by_cell = np.argsort(cells, kind="stable")
        lengths = np.diff(
            np.flatnonzero(np.diff(cells[by_cell], prepend=-2, append=-2) != 1)
        )
        is_run = lengths >= _LEAST_RUN
        is_in_run = np.repeat(is_run, lengths)
        self.order = np.r_[by_cell[is_in_run], by_cell[~is_in_run]]
        """The entries, in the order in which the routines take their values."""
        self._shape = shape
        self._places = rows[self.order], columns[self.order]
        rows, columns = self._places
        run_starts = np.r_[0, np.cumsum(lengths[is_run])]
        firsts = run_starts[:-1]
        rest = run_starts[-1]
        row_starts = rest + np.flatnonzero(np.diff(rows[rest:], prepend=-1, append=-1))
        tables = (
            rows[firsts],
            columns[firsts],
            run_starts,
            rows[row_starts[:-1]],
            row_starts,
            columns,
        )
        self._tables = _Tables(*(table.astype(np.int32) for table in tables))

    def product(
        self, values: Float[Array, " entries"], vector: Float[Array, " size"], axis: int
    ) -> Float[Array, " totals"]:
        """`matrix @ vector` for axis 0, and `vector @ matrix` for axis 1."""
        dtype = jnp.result_type(values, vector)
        result = jax.ShapeDtypeStruct((self._shape[axis],), dtype)

        def in_jax(operands: tuple[_Tables, Array, Array]) -> Array:
            _, values, vector = operands
            terms = values * take(vector, self._places[1 - axis])
            return scattered(jnp.zeros(result.shape, dtype), self._places[axis], terms)

        operands = self._tables, values.astype(dtype), vector.astype(dtype)
        return native.call(
            _transposed_product if axis else _product, operands, result, (), in_jax
        )


_Operands = tuple[_Tables[Pointer], Pointer, Pointer]


def _product(frame: Frame, operands: _Operands, result: Pointer, _: tuple[()]) -> None:
    code = frame.code
    tables, values, x = operands
    width = 2 * frame.entries_in_vector(x.dtype)
    result.clear(width)
    for k in code.range(0, tables.run_rows.size):
        run = values + tables.run_starts[k]
        part = x + tables.run_columns[k]
        length = tables.run_starts[k + 1] - tables.run_starts[k]
        whole = length & -width
        sums = [code.literal(0, x.dtype, width * x.lanes)]
        for j in code.range(0, whole, width, sums):
            sums[0] += run.vector(j, width) * part.vector(j, width)
        total = [_summed(sums[0], x.lanes)]
        for j in code.range(whole, length, carry=total):
            total[0] += run[j] * part[j]
        result[tables.run_rows[k]] += total[0]
    for k in code.range(0, tables.rows.size):
        total = [result[tables.rows[k]]]
        for j in code.range(
            tables.row_starts[k], tables.row_starts[k + 1], carry=total
        ):
            total[0] += values[j] * x[tables.columns[j]]
        result[tables.rows[k]] = total[0]


def _summed(vector: Register, lanes: int) -> Register:
    """The sum of its entries, for each member."""
    if lanes == 1:
        return vector.folded(operator.add)
    return vector.shuffled(range(lanes)) + vector.shuffled(range(lanes, 2 * lanes))


def _transposed_product(
    frame: Frame, operands: _Operands, result: Pointer, _: tuple[()]
) -> None:
    code = frame.code
    tables, values, y = operands
    width = frame.entries_in_vector(y.dtype)
    result.clear(width)
    for k in code.range(0, tables.run_rows.size):
        run = values + tables.run_starts[k]
        part = result + tables.run_columns[k]
        weight = y[tables.run_rows[k]]
        length = tables.run_starts[k + 1] - tables.run_starts[k]
        for j, count in stretches(code, 0, length, width):
            part.set_vector(j, part.vector(j, count) + run.vector(j, count) * weight)
    for k in code.range(0, tables.rows.size):
        weight = y[tables.rows[k]]
        for j in code.range(tables.row_starts[k], tables.row_starts[k + 1]):
            result[tables.columns[j]] += values[j] * weight
