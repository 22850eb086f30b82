"""The routine of a left-looking supernodal `LDLᵀ` (Ng and Peyton, 1993).

A supernode gathers the updates of earlier ones, and then factors its own panel. It writes to
nothing else, so threads can take supernodes in turn, and each waits only for an update that
is not ready. The result does not depend on the number of threads.

A finished panel has `L` without its diagonal of ones, and zeros above that.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple

import numpy as np
from jax import ShapeDtypeStruct

from ...backend.lanes.emit.frames import Frame, wait_until
from ...backend.lanes.emit.pointers import Pointer, stretches
from ...backend.lanes.emit.registers import INT32, Integer, Register
from .analysis import PADDING, Analysis, Assembly, Panel, Panels, Table, Tasks, Updates

_TILE_VECTORS = 3
_TILE_COLUMNS = 4
"""The sums of a tile, a column of one operand and an entry of the other fill 16 registers."""
_MOST_TILE_ROWS = 48
_SMALL_UPDATE = 128
"""Up to this many multiplications, an update is quicker entry by entry."""
_BLOCK_COLUMNS = 16
"""A panel is factored in blocks of so many columns."""
_WRONG_PIVOT = 1e3
"""A pivot whose sign is wrong by this multiple of its shift is no rounding error."""


class Matrix(NamedTuple, Generic[Table]):
    panels: Panels[Table]
    updates: Updates[Table]
    assembly: Assembly[Table]
    tasks: Tasks[Table]
    signs: Table
    """That of each pivot, in the order of elimination."""
    values: Table
    share: Table
    """One number. Each pivot moves away from zero by this share of the magnitudes of its
    updates, which makes up for their rounding."""

    @staticmethod
    def of(analysis: Analysis, values: Table, share: Table) -> "Matrix":
        tables = analysis.panels, analysis.updates, analysis.assembly, analysis.tasks
        return Matrix(*tables, analysis.signs, values, share)  # pyright: ignore


class Factor(NamedTuple, Generic[Table]):
    entries: Table
    inverses: Table
    """Those of the pivots. From one with the wrong sign on, they are NaN."""

    @staticmethod
    def types(analysis: Analysis, dtype: np.dtype) -> "Factor[ShapeDtypeStruct]":
        sizes = int(analysis.panels.starts[-1]) + PADDING, analysis.size
        return Factor(*(ShapeDtypeStruct((size,), dtype) for size in sizes))


class Scratch(NamedTuple, Generic[Table]):
    """The last four have a part for each thread."""

    pivots: Table
    growth: Table
    """For each pivot, the sum of the magnitudes of its updates."""
    is_done: Table
    positions: Table
    """For each row of the matrix, that of the panel in hand."""
    rows: Table
    """For each row of an update, that of the panel."""
    left: Table
    right: Table
    """The operands of an update, packed for its tiles."""

    @staticmethod
    def types(analysis: Analysis, dtype: np.dtype) -> "Scratch[ShapeDtypeStruct]":
        threads = int(analysis.tasks.threads[0])
        widths = np.diff(analysis.panels.firsts)
        updates = analysis.updates
        strips = np.r_[
            (updates.counts + _TILE_COLUMNS) * widths[updates.sources],
            _BLOCK_COLUMNS * analysis.panels.tops,
        ]
        height = int(analysis.heights.max())

        def vector(size: int, dtype: np.dtype = INT32) -> ShapeDtypeStruct:
            return ShapeDtypeStruct((size,), dtype)

        return Scratch(
            pivots=vector(analysis.size, dtype),
            growth=vector(analysis.size, dtype),
            is_done=vector(analysis.heights.size),
            positions=vector(threads * analysis.size),
            rows=vector(threads * (height + PADDING)),
            left=vector(threads * _MOST_TILE_ROWS * int(widths.max()), dtype),
            right=vector(threads * int(strips.max()), dtype),
        )


def factor(
    frame: Frame,
    matrix: Matrix[Pointer],
    result: Factor[Pointer],
    scratch: Scratch[Pointer],
) -> None:
    scratch.is_done.fill(scratch.is_done.size, 0)
    (result.entries + (result.entries.size - PADDING)).fill(PADDING, 0)
    tasks = matrix.tasks
    frame.share_out(_task, tasks.starts.size, tasks.threads[0])


def _task(frame: Frame, number: Register, thread: Register) -> None:
    code = frame.code
    worker = _Worker(frame, thread)
    tasks = worker.matrix.tasks
    start = tasks.starts[number]
    stop = tasks.stops[number]
    worker.assemble(start, stop)
    for supernode in code.range(start, stop):
        panel = Panel.of(worker.matrix.panels, supernode)
        worker.gather_updates(supernode, panel)
        worker.factor_panel(panel)
        done = worker.scratch.is_done + supernode
        done.address.store_released(code.literal(1, INT32))


class _Update(NamedTuple):
    """`target −= S D Sᵀ`, in the lower part of its first `columns` columns.

    `S` is `height × depth`, and its rows go to the thread's `rows` of the target. Each array
    is given by the place of its first entry.
    """

    source: Register
    source_stride: Register
    pivots: Register
    height: Register
    columns: Register
    depth: Register
    target: Register
    target_stride: Register
    growth: Register


class _Worker:
    def __init__(self, frame: Frame, thread: Register):
        self.frame = frame
        self.code = frame.code
        self.thread = thread
        self.matrix: Matrix[Pointer]
        self.scratch: Scratch[Pointer]
        self.matrix, result, self.scratch = frame.arguments
        self.entries: Pointer = result.entries
        self.inverses: Pointer = result.inverses
        self.width = frame.entries_in_vector(self.entries.dtype)
        self.positions = self._own(self.scratch.positions)
        self.rows = self._own(self.scratch.rows)
        self.left = self._own(self.scratch.left)
        self.right = self._own(self.scratch.right)

    def _own(self, scratch: Pointer) -> Pointer:
        return scratch + self.thread * (scratch.size / self.matrix.tasks.threads[0])

    def zeros(self, entries: int) -> Register:
        return self.code.literal(0, self.entries.dtype, entries * self.entries.lanes)

    def stretches(
        self, start: Integer, stop: Register
    ) -> Iterator[tuple[Integer, int]]:
        return stretches(self.code, start, stop, self.width)

    def assemble(self, start: Register, stop: Register) -> None:
        """The panels of these supernodes start with the matrix's own entries."""
        panels = self.matrix.panels
        assembly = self.matrix.assembly
        for first, count in self.stretches(panels.starts[start], panels.starts[stop]):
            self.entries.set_vector(first, self.zeros(count))
        for first, count in self.stretches(panels.firsts[start], panels.firsts[stop]):
            self.scratch.growth.set_vector(first, self.zeros(count))
        for k in self.code.range(assembly.starts[start], assembly.starts[stop]):
            self.entries[assembly.targets[k]] += self.matrix.values[assembly.sources[k]]

    def gather_updates(self, supernode: Integer, panel: Panel) -> None:
        code = self.code
        starts = self.matrix.updates.starts
        with code.when(starts[supernode] < starts[supernode + 1]):
            panel.write_positions(self.positions)
        for k in code.range(starts[supernode], starts[supernode + 1]):
            update = self._prepared(k, panel)
            products = update.columns * update.depth
            is_small = (update.height * products <= _SMALL_UPDATE) | products.equals(1)
            with code.when(is_small):
                self._update_by_entries(update)
            with code.when(~is_small):
                self.frame.subroutine(_update_by_tiles, self.thread, *update)

    def _prepared(self, k: Integer, panel: Panel) -> _Update:
        """Wait for the source of this update, and list its rows."""
        updates = self.matrix.updates
        supernode = updates.sources[k]
        is_done = (self.scratch.is_done + supernode).address
        wait_until(self.code, lambda: is_done.load_acquired(INT32).differs(0))
        source = Panel.of(self.matrix.panels, supernode)
        offset = updates.offsets[k]
        border = source.border + offset
        height = source.reach - offset
        for row in self.code.range(0, height):
            self.rows[row] = self.positions[border[row]]
        # If the columns do not touch each other, only one is updated, whose row is the first.
        skipped = border[0] - panel.first - self.rows[0]
        return _Update(
            source=source.start + source.top + offset,
            source_stride=source.height,
            pivots=source.first,
            height=height,
            columns=updates.counts[k],
            depth=source.width,
            target=panel.start + skipped * panel.height,
            target_stride=panel.height,
            growth=panel.first + skipped,
        )

    def _update_by_entries(self, update: _Update) -> None:
        code = self.code
        for k in code.range(0, update.depth):
            source = self.entries + (update.source + k * update.source_stride)
            pivot = self.scratch.pivots[update.pivots + k]
            for j in code.range(0, update.columns):
                multiple = source[j] * pivot
                self.scratch.growth[update.growth + self.rows[j]] += abs(
                    multiple * source[j]
                )
                target = self.entries + (
                    update.target + self.rows[j] * update.target_stride
                )
                for i in code.range(j, update.height):
                    target[self.rows[i]] -= source[i] * multiple

    def factor_panel(self, panel: Panel) -> None:
        code = self.code
        for block in code.range(0, panel.width, _BLOCK_COLUMNS):
            block = code.integer(block)
            stop = (block + _BLOCK_COLUMNS).lesser(panel.width)
            with code.when((block > 0) & (panel.top > 1)):
                self._update_block(panel, block, stop)
            for column in map(code.integer, code.range(block, stop)):
                self._factor_column(
                    panel, (panel.top > 1).select(block, column), column
                )

    def _update_block(self, panel: Panel, start: Register, stop: Register) -> None:
        """By the panel's columns before it."""
        for row in self.code.range(start, panel.height):
            self.rows[row - start] = row
        update = _Update(
            source=panel.start + start,
            source_stride=panel.height,
            pivots=panel.first,
            height=panel.height - start,
            columns=stop - start,
            depth=start,
            target=panel.start,
            target_stride=panel.height,
            growth=panel.first,
        )
        self.frame.subroutine(_update_by_tiles, self.thread, *update)

    def _factor_column(self, panel: Panel, start: Register, column: Register) -> None:
        """It has had the updates of all columns before `start`."""
        code = self.code
        entries = self.entries + panel.start
        own = entries + column * panel.height
        diagonal = panel.diagonal(column)
        multiples = self.left
        sums = [own[diagonal], self.scratch.growth[panel.first + column]]
        for k in code.range(start, column, carry=sums):
            entry = entries[k * panel.height + diagonal]
            multiples[k] = multiple = entry * self.scratch.pivots[panel.first + k]
            sums[:] = sums[0] - multiple * entry, sums[1] + abs(multiple * entry)
        inverse = self._keep_pivot(panel.first + column, *sums)

        own.fill(diagonal + 1, 0)
        for row, count in self.stretches(diagonal + 1, panel.height):
            total = [own.vector(row, count)]
            for k in code.range(start, column, carry=total):
                total[0] -= entries.vector(k * panel.height + row, count) * multiples[k]
            own.set_vector(row, total[0] * inverse)

    def _keep_pivot(
        self, column: Register, pivot: Register, growth: Register
    ) -> Register:
        """The result is its inverse."""
        code = self.code
        is_positive = self.matrix.signs[column] > 0
        sign = is_positive.select(code.literal(1, pivot.dtype), -1)
        shift = self.matrix.share[0] * growth
        size = sign * pivot
        is_sound = size > -_WRONG_PIVOT * shift
        pivot = is_sound.select(sign * (abs(size) + shift), np.nan)
        self.scratch.pivots[column] = pivot
        self.inverses[column] = inverse = 1 / pivot
        return inverse


def _update_by_tiles(frame: Frame, thread: Register, *operands: Register) -> None:
    """Both operands are packed, so that a tile reads them in one stream each (Goto and van
    de Geijn, 2008). Tiles at the edges compute sums that are not used."""
    code = frame.code
    worker = _Worker(frame, thread)
    update = _Update(*operands)
    tile_rows = _TILE_VECTORS * worker.width
    _pack_right(worker, update)
    for row in map(code.integer, code.range(0, update.height, tile_rows)):
        for k in code.range(0, update.depth):
            source = worker.entries + (update.source + k * update.source_stride + row)
            for i in range(0, tile_rows, worker.width):
                worker.left.set_vector(
                    k * tile_rows + i, source.vector(i, worker.width)
                )
        columns = update.columns.lesser(row + tile_rows)
        for column in map(code.integer, code.range(0, columns, _TILE_COLUMNS)):
            tile = _tile(worker, worker.right + column * update.depth, update.depth)
            _subtract(worker, update, tile, row, column)


def _pack_right(worker: _Worker, update: _Update) -> None:
    """`D Sᵀ`, in strips of a tile's columns."""
    code = worker.code
    for column in map(code.integer, code.range(0, update.columns, _TILE_COLUMNS)):
        strip = worker.right + column * update.depth
        growth = [worker.zeros(1)] * _TILE_COLUMNS
        for k in code.range(0, update.depth, carry=growth):
            source = worker.entries + (
                update.source + k * update.source_stride + column
            )
            pivot = worker.scratch.pivots[update.pivots + k]
            for j in range(_TILE_COLUMNS):
                entry = source[j]
                strip[k * _TILE_COLUMNS + j] = multiple = entry * pivot
                growth[j] += abs(entry * multiple)
        for j in range(_TILE_COLUMNS):
            with code.when(column + j < update.columns):
                worker.scratch.growth[update.growth + worker.rows[column + j]] += (
                    growth[j]
                )


def _tile(worker: _Worker, strip: Pointer, depth: Register) -> Pointer:
    """The product of the packed operands, stored by columns."""
    code = worker.code
    width = worker.width
    sums = [worker.zeros(width)] * (_TILE_COLUMNS * _TILE_VECTORS)
    for k in code.range(0, depth, carry=sums):
        left = worker.left + k * (_TILE_VECTORS * width)
        vectors = [left.vector(i * width, width) for i in range(_TILE_VECTORS)]
        for j in range(_TILE_COLUMNS):
            multiple = strip[k * _TILE_COLUMNS + j]
            for i, vector in enumerate(vectors):
                sums[j * _TILE_VECTORS + i] += vector * multiple
    vector_bytes = sums[0].width * sums[0].dtype.itemsize
    tile = worker.entries.at(code.stack(len(sums) * vector_bytes))
    for k, total in enumerate(sums):
        tile.set_vector(k * width, total)
    return tile


def _subtract(
    worker: _Worker, update: _Update, tile: Pointer, row: Register, column: Register
) -> None:
    code = worker.code
    width = worker.width
    tile_rows = _TILE_VECTORS * width
    rows = worker.rows + row
    count = (update.height - row).lesser(tile_rows)
    is_run = count.equals(tile_rows) & (rows[tile_rows - 1] - rows[0]).equals(
        tile_rows - 1
    )
    for j in code.range(0, (update.columns - column).lesser(_TILE_COLUMNS)):
        offset = update.target + worker.rows[column + j] * update.target_stride
        target = worker.entries + offset
        sums = tile + j * tile_rows
        with code.when(is_run):
            run = target + rows[0]
            for i in range(0, tile_rows, width):
                run.set_vector(i, run.vector(i, width) - sums.vector(i, width))
        with code.when(~is_run):
            for i in code.range(0, count):
                target[rows[i]] -= sums[i]
