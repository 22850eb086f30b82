"""The tables of a factorisation, from its pattern alone.

Each supernode has a panel, stored by columns. Its *top* rows are its own columns, and the
others are its *border*. One whose columns do not touch each other has a single top row.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from ...backend import native
from ...backend.lanes.emit.frames import Frame
from ...backend.lanes.emit.pointers import Cell, Pointer, loop_while
from ...backend.lanes.emit.registers import Integer, Register
from ...shapes import Indices
from ..matrices import Pattern
from ..quasidefinite import VARIABLE
from .ordering import Flags, ordered, require_memory
from .tree import ROOT, Supernodes, inverse, subtree_sums

Table = TypeVar("Table")

PADDING = 64
"""A vector may be read from any entry of a panel, so this many zeros follow the last."""

_KEPT_ANALYSES = 8
_ENTRY_COST = 30
_COLUMN_COST = 200
"""The solves of a step take as long as so many dense operations, for each entry and for each
column of the factor."""
_COSTLY = 8
"""With this multiple of that cost in multiplications, it takes as long as eight solves."""
_SCATTER_WORK = 8
"""An entry that is moved by a table costs as much as this many multiplications."""
_VISIT_WORK = 100
"""And so does each supernode or update, however small."""
_THREAD_WORK = 2_000_000
"""The least work that repays the start of a thread."""
_TASK_WORK = 200_000
"""Small subtrees are joined into tasks of about this much."""
_LEAST_MEAN_TASK_WORK = 20_000
"""With smaller tasks, as along a chain, threads only pass the same data back and forth."""


class Panels(NamedTuple, Generic[Table]):
    order: Table
    firsts: Table
    """The first column of each supernode."""
    tops: Table
    border_starts: Table
    borders: Table
    starts: Table
    """Where each panel is among the factor's entries."""


class Updates(NamedTuple, Generic[Table]):
    """For each supernode, the earlier ones whose borders have some of its columns."""

    starts: Table
    sources: Table
    offsets: Table
    """Where those columns begin in the source's border."""
    counts: Table


class Assembly(NamedTuple, Generic[Table]):
    """For each supernode, where the matrix's values go."""

    starts: Table
    sources: Table
    targets: Table


class Tasks(NamedTuple, Generic[Table]):
    """Runs of supernodes. Each needs only itself and the tasks before it."""

    starts: Table
    stops: Table
    threads: Table
    """One number."""


class Analysis:
    def __init__(self, rows: Indices, columns: Indices, ranks: Indices):
        """For the places of one triangle's entries, which may repeat.

        Raises:
            MemoryError: If the factor would not fit.
        """
        self.size = ranks.size
        self._places = rows, columns
        self._ranks = ranks
        is_edge = rows != columns
        marks = np.ones(np.count_nonzero(is_edge), bool)
        half = csr_array((marks, (rows[is_edge], columns[is_edge])), (self.size,) * 2)
        self._graph = csr_array(half + half.T)
        self._tree = ordered(self._graph, ranks)
        self.work = self._tree.work
        """The multiplications of a factorisation."""
        self.entries = int(self._tree.borders.sum()) + self.size
        """The nonzeros of the factor."""
        solves = _ENTRY_COST * self.entries + _COLUMN_COST * self.size
        self.cost = 2 * self.work + solves
        """That of a factorisation and its solves, in the operations of a dense one."""
        self.is_costly = self.work > _COSTLY * solves
        require_memory(self.entries)

    @functools.cached_property
    def _supernodes(self) -> Supernodes:
        return Supernodes.of(self._tree)

    @functools.cached_property
    def _owners(self) -> Indices:
        """The supernode of each column."""
        widths = np.diff(self._supernodes.firsts)
        return np.repeat(np.arange(widths.size), widths)

    @functools.cached_property
    def panels(self) -> Panels[np.ndarray]:
        order, firsts, parents, is_diagonal = self._supernodes
        widths = np.diff(firsts)
        edges = (
            self._graph.indptr.astype(np.int64),
            self._graph.indices.astype(np.int32),
        )

        def list_borders(ends: Indices, borders: Indices) -> None:
            forest = order, self._owners[inverse(order)], parents
            last_row = np.full(widths.size, ROOT)
            native.run(_list_borders, forest, edges, last_row, ends, borders)

        reaches = np.zeros(widths.size, np.int64)
        list_borders(reaches, np.zeros(0, np.int32))
        border_starts = _starts(reaches)
        borders = np.empty(border_starts[-1], np.int32)
        list_borders(border_starts[:-1].copy(), borders)
        tops = np.where(is_diagonal, 1, widths)
        starts = _starts((tops + reaches) * widths)
        return Panels(*_narrowed(order, firsts, tops, border_starts, borders, starts))

    @functools.cached_property
    def signs(self) -> Indices:
        """Those of the pivots, in the order of elimination."""
        return np.where(self._ranks[self.panels.order] == VARIABLE, 1, -1).astype(
            np.int32
        )

    @functools.cached_property
    def heights(self) -> Indices:
        return self.panels.tops + np.diff(self.panels.border_starts).astype(np.int64)

    @functools.cached_property
    def updates(self) -> Updates[np.ndarray]:
        panels = self.panels
        count = panels.tops.size
        sources = np.repeat(np.arange(count), np.diff(panels.border_starts))
        targets = self._owners[panels.borders]
        runs = np.flatnonzero(np.diff(sources * count + targets, prepend=-1))
        counts = np.diff(runs, append=sources.size)
        by_target = np.argsort(targets[runs], kind="stable")
        starts = _starts(np.bincount(targets[runs], minlength=count))
        runs = runs[by_target]
        offsets = runs - panels.border_starts[sources[runs]]
        return Updates(*_narrowed(starts, sources[runs], offsets, counts[by_target]))

    @functools.cached_property
    def assembly(self) -> Assembly[np.ndarray]:
        panels = self.panels
        places = inverse(panels.order)
        i, j = (places[v] for v in self._places)
        columns = np.minimum(i, j)
        owners = self._owners[columns]
        starts = _starts(np.bincount(owners, minlength=panels.tops.size))
        sources = np.argsort(owners, kind="stable")
        rows = np.maximum(i, j)[sources]
        targets = np.empty(sources.size, np.int64)
        scratch = np.empty(self.size, np.int64)
        native.run(_locate, panels, starts, rows, columns[sources], scratch, targets)
        return Assembly(*_narrowed(starts, sources, targets))

    @functools.cached_property
    def tasks(self) -> Tasks[np.ndarray]:
        work = self._work_by_supernode()
        parents = self._supernodes.parents
        starts, stops, is_top = _runs(parents, work)
        threads = np.clip(work.sum() // _THREAD_WORK, 1, native.threads())
        if threads == 1 or work.sum() < _LEAST_MEAN_TASK_WORK * starts.size:
            stops = _cut(np.arange(work.size) + 1, work, is_cut=False)
            return Tasks(*_narrowed(np.r_[0, stops[:-1]], stops, np.ones(1, int)))
        order = _deepest_first(parents, is_top, starts)
        return Tasks(*_narrowed(starts[order], stops[order], np.array([threads])))

    def _work_by_supernode(self) -> Indices:
        updates = self.updates
        widths = np.diff(self.panels.firsts).astype(np.int64)
        reaches = self.heights - self.panels.tops
        entries = (reaches[updates.sources] - updates.offsets) * updates.counts
        each = entries * (widths[updates.sources] + _SCATTER_WORK) + _VISIT_WORK
        gathered = np.diff(_starts(each)[updates.starts])
        own = self.heights * widths * (self.panels.tops // 2 + _SCATTER_WORK)
        return gathered + own + _VISIT_WORK


def _runs(parents: Indices, work: Indices) -> tuple[Indices, Indices, Flags]:
    """Runs of small subtrees, and each supernode above them by itself. The last result says
    which are above."""
    is_top = subtree_sums(parents, work) > _TASK_WORK
    ends = np.flatnonzero(is_top | (parents == ROOT) | is_top[parents]) + 1
    is_beside_top = is_top[ends - 1] | np.append(is_top[ends[1:] - 1], True)
    stops = _cut(ends, work, is_beside_top)
    return np.r_[0, stops[:-1]], stops, is_top


def _cut(ends: Indices, work: Indices, is_cut: Flags | bool) -> Indices:
    """Those of the `ends` that must be cuts, or at which a task has had its share."""
    shares = np.cumsum(work)[ends - 1] // _TASK_WORK
    return ends[is_cut | (np.diff(shares, prepend=0) > 0) | (ends == work.size)]


def _deepest_first(parents: Indices, is_top: Flags, starts: Indices) -> Indices:
    """An order of the runs in which neighbours seldom wait for each other."""
    depths = {ROOT: 0}
    for node in np.flatnonzero(is_top)[::-1].tolist():
        depths[node] = depths[parents[node]] + 1
    keys = [-depths.get(start, parents.size + 1) for start in starts.tolist()]
    return np.argsort(keys, kind="stable")


def _starts(counts: Indices) -> Indices:
    return np.r_[0, np.cumsum(counts, dtype=np.int64)]


def _narrowed(*tables: Indices) -> list[Indices]:
    """JAX may have no integers of 64 bits."""
    most = max(table.max(initial=0) for table in tables)
    if most > np.iinfo(np.int32).max - PADDING:
        raise MemoryError(
            f"A sparse factor with {most:,} entries is beyond the limit of 2³¹."
        )
    return [np.ascontiguousarray(table, np.int32) for table in tables]


def _list_borders(
    frame: Frame,
    forest: tuple[Pointer, Pointer, Pointer],
    edges: tuple[Pointer, Pointer],
    last_row: Pointer,
    ends: Pointer,
    borders: Pointer,
) -> None:
    """Add each row to the supernodes on the way from each of its edges to its own. With no
    room for the `borders`, they are only counted."""
    code = frame.code
    order, owner_of_node, parents = forest
    starts, neighbours = edges
    for row in code.range(0, order.size):
        node = order[row]
        own = owner_of_node[node]
        last_row[own] = row
        for k in code.range(starts[node], starts[node + 1]):
            supernode = Cell(code, owner_of_node[neighbours[k]].lesser(own))
            with loop_while(code, lambda: last_row[supernode.value].differs(row)):  # noqa: B023
                reached = supernode.value
                last_row[reached] = row
                with code.when(code.integer(borders.size) > 0):
                    borders[ends[reached]] = row
                ends[reached] += 1
                supernode.value = parents[reached]


def _locate(
    frame: Frame,
    panels: Panels[Pointer],
    starts: Pointer,
    rows: Pointer,
    columns: Pointer,
    positions: Pointer,
    targets: Pointer,
) -> None:
    code = frame.code
    for supernode in code.range(0, panels.tops.size):
        panel = Panel.of(panels, supernode)
        panel.write_positions(positions)
        for k in code.range(starts[supernode], starts[supernode + 1]):
            column = panel.start + (columns[k] - panel.first) * panel.height
            targets[k] = column + positions[rows[k]]


class Panel(NamedTuple):
    """One supernode's, as a routine sees it."""

    first: Register
    width: Register
    top: Register
    reach: Register
    border: Pointer
    start: Register

    @staticmethod
    def of(panels: Panels[Pointer], supernode: Integer) -> "Panel":
        first = panels.firsts[supernode]
        border_start = panels.border_starts[supernode]
        return Panel(
            first=first,
            width=panels.firsts[supernode + 1] - first,
            top=panels.tops[supernode],
            reach=panels.border_starts[supernode + 1] - border_start,
            border=panels.borders + border_start,
            start=panels.starts[supernode],
        )

    @property
    def height(self) -> Register:
        return self.top + self.reach

    def diagonal(self, column: Integer) -> Register:
        """The row that has the pivot of this one of its columns."""
        return (self.top - 1).lesser(column)

    def write_positions(self, positions: Pointer) -> None:
        """For each row of the matrix that it has, the row of the panel."""
        code = self.first.code
        for column in code.range(0, self.width):
            positions[self.first + column] = self.diagonal(column)
        for row in code.range(0, self.reach):
            positions[self.border[row]] = self.top + row


def analysis_of(pattern: Pattern, ranks: Indices) -> Analysis:
    """The last few are kept."""
    return _analysis(pattern, ranks.astype(np.int8).tobytes())


@functools.lru_cache(_KEPT_ANALYSES)
def _analysis(pattern: Pattern, ranks: bytes) -> Analysis:
    rows, columns = pattern.places
    return Analysis(rows, columns, np.frombuffer(ranks, np.int8).astype(int))
