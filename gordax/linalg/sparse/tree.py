"""The elimination tree of an order, and the supernodes that its columns form (Liu, 1990)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array

from ...backend import native
from ...backend.lanes.emit.frames import Frame
from ...backend.lanes.emit.pointers import Cell, Pointer, backwards, loop_while
from ...backend.lanes.emit.registers import Register
from ...shapes import Indices

ROOT = -1
"""The parent of a node that has none."""
MOST_WIDTH = 128
"""A wider supernode is split, so that its parts fit the cache and can go to other threads."""

_FREE_ZEROS = 8
"""So many stored zeros cost less than one more supernode does."""
_ZEROS_PERCENT = 15
"""So does this share of a supernode's entries."""
_LEAST_SHARED_BORDER = 6
"""Lone columns with one border of at least so many rows are eliminated together."""


class Tree(NamedTuple):
    """Its columns are numbered in the order of elimination."""

    order: Indices
    parents: Indices
    borders: Indices
    """How many entries each column of the factor has below the diagonal."""
    checksums: Indices
    """Equal for columns that have the same rows there."""

    @staticmethod
    def of(graph: csr_array, order: Indices) -> "Tree":
        count = order.size
        tree = Tree(order, np.full(count, ROOT), *np.zeros((2, count), np.int64))
        noise = np.random.default_rng(0).integers(2**62, size=count)
        edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
        last_row = np.full(count, ROOT)
        native.run(_grow, tuple(tree), edges, inverse(order), noise, last_row)
        return tree

    @property
    def work(self) -> float:
        """The multiplications of a factorisation."""
        return float(np.square(self.borders, dtype=float).sum() / 2)


def inverse(permutation: Indices) -> Indices:
    places = np.empty(permutation.size, np.int64)
    places[permutation] = np.arange(permutation.size)
    return places


def _grow(
    frame: Frame,
    tree: tuple[Pointer, ...],
    edges: tuple[Pointer, Pointer],
    places: Pointer,
    noise: Pointer,
    last_row: Pointer,
) -> None:
    """A row of the factor has the columns on the way from each of its edges to itself."""
    code = frame.code
    order, parents, borders, checksums = tree
    starts, neighbours = edges
    for row in code.range(0, order.size):
        last_row[row] = row
        node = order[row]
        for k in code.range(starts[node], starts[node + 1]):
            column = Cell(code, places[neighbours[k]].lesser(row))
            with loop_while(code, lambda: last_row[column.value].differs(row)):  # noqa: B023
                j = column.value
                last_row[j] = row
                borders[j] += 1
                checksums[j] += noise[row]
                parents[j] = (parents[j] < 0).select(row, parents[j])
                column.value = parents[j]


class Supernodes(NamedTuple):
    """Runs of columns that are stored as one dense panel. Each subtree is a run of them."""

    order: Indices
    firsts: Indices
    """The first column of each, and then the number of columns."""
    parents: Indices
    is_diagonal: Bool[np.ndarray, " supernodes"]
    """Whether its columns do not touch each other."""

    @staticmethod
    def of(tree: Tree) -> "Supernodes":
        tops = _amalgamated(tree)
        tops, is_diagonal = _with_siblings_joined(tree, tops)
        tops = _with_narrow_siblings_joined(tree, tops, is_diagonal)
        # An ancestor's top column is the later one, so this keeps parents after children.
        top_columns, groups = np.unique(tops, return_inverse=True)
        parents = _parents_of(tree.parents[top_columns], groups)
        places = _postorder(parents)[groups]
        columns = np.argsort(places, kind="stable")

        is_new = np.diff(places[columns], prepend=-1) > 0
        depth = np.arange(columns.size) - np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
        firsts = np.r_[np.flatnonzero(depth % MOST_WIDTH == 0), columns.size]
        owners = np.empty_like(columns)
        owners[columns] = np.repeat(np.arange(firsts.size - 1), np.diff(firsts))
        lasts = columns[firsts[1:] - 1]
        parents = _parents_of(tree.parents[lasts], owners)
        has_next_part = ~is_diagonal[lasts] & (tops[lasts] != lasts)
        parents[has_next_part] = np.flatnonzero(has_next_part) + 1
        return Supernodes(tree.order[columns], firsts, parents, is_diagonal[lasts])


def _parents_of(columns: Indices, owners: Indices) -> Indices:
    return np.where(columns == ROOT, ROOT, owners[columns])


def _amalgamated(tree: Tree) -> Indices:
    """The last column of each column's supernode. Those that add no zeros merge first
    (Ashcraft and Grimes, 1989)."""
    count = tree.order.size
    tops = np.arange(count)
    widths = np.ones(count, np.int64)
    zeros = np.zeros(count, np.int64)
    for allowance in ((0, 0), (_FREE_ZEROS, _ZEROS_PERCENT)):
        parents = _parents_of(tree.parents, tops)
        native.run(
            _merge, parents, tree.borders, widths, zeros, tops, np.array(allowance)
        )
    return tops


def _merge(
    frame: Frame,
    parents: Pointer,
    borders: Pointer,
    widths: Pointer,
    zeros: Pointer,
    tops: Pointer,
    allowance: Pointer,
) -> None:
    code = frame.code

    def is_allowed(zeros: Register, entries: Register) -> Register:
        return 100 * (zeros - allowance[0]) <= allowance[1] * entries

    def entries(width: Register, border: Register) -> Register:
        return width * border + width * (width + 1) / 2

    for child in code.range(0, tops.size):
        parent = parents[child]
        with code.when(tops[child].equals(child) & (parent >= 0)):
            width = widths[child] + widths[parent]
            added = widths[child] * (widths[parent] + borders[parent] - borders[child])
            total = added + zeros[child] + zeros[parent]
            suits_child = is_allowed(added, entries(widths[child], borders[child]))
            with code.when(
                suits_child & is_allowed(total, entries(width, borders[parent]))
            ):
                tops[child] = parent
                widths[parent] = width
                zeros[parent] = total
    for column in backwards(code, 0, tops.size):
        tops[column] = tops[tops[column]]


def _with_siblings_joined(
    tree: Tree, tops: Indices
) -> tuple[Indices, Bool[np.ndarray, " columns"]]:
    """The columns of a dense block of constraints then make one product of matrices, and not
    one of vectors each. Also says which columns were joined."""
    is_lone = np.bincount(tops, minlength=tops.size) == 1
    lone = np.flatnonzero(is_lone & (tree.borders >= _LEAST_SHARED_BORDER))[::-1]
    keys = tree.checksums[lone]
    _, latest, groups, sizes = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    tops = tops.copy()
    tops[lone] = lone[latest][groups]
    is_joined = np.zeros(tops.size, bool)
    is_joined[lone] = sizes[groups] > 1
    return tops, is_joined


def _with_narrow_siblings_joined(
    tree: Tree, tops: Indices, is_diagonal: Bool[np.ndarray, " columns"]
) -> Indices:
    """Those of a few columns each make a dense supernode, as far as its zeros are allowed."""
    widths = np.bincount(tops, minlength=tops.size)
    limits = np.minimum(tree.borders * _ZEROS_PERCENT // 100, MOST_WIDTH // 2)
    narrow = np.flatnonzero((widths > 0) & (2 * widths <= limits) & ~is_diagonal)
    narrow = narrow[np.argsort(tree.checksums[narrow], kind="stable")]
    shares = np.cumsum(widths[narrow]) // limits[narrow]
    is_last = (np.diff(tree.checksums[narrow], append=0) != 0) | (
        np.diff(shares, append=-1) != 0
    )
    joined = np.arange(tops.size)
    joined[narrow] = narrow[is_last][np.cumsum(is_last) - is_last]
    return joined[tops]


def subtree_sums(parents: Indices, weights: Indices) -> Indices:
    sums = weights.astype(np.int64)
    native.run(_add_up, parents, sums, np.zeros_like(sums))
    return sums


def _postorder(parents: Indices) -> Indices:
    """The place of each node. Parents must come after their children."""
    places = np.empty_like(parents)
    native.run(_add_up, parents, np.ones_like(parents), places)
    return places


def _add_up(frame: Frame, parents: Pointer, sums: Pointer, places: Pointer) -> None:
    """Sum the weights over each subtree. If they are 1, the `places` are a postorder."""
    code = frame.code
    roots = Cell(code)
    for node in code.range(0, parents.size):
        parent = parents[node]
        # For now, a place counts the nodes before the subtree in that of its parent.
        with code.when(parent >= 0):
            places[node] = sums[parent] - 1
            sums[parent] += sums[node]
        with code.when(parent < 0):
            places[node] = roots.value
            roots.value += sums[node]
    for node in backwards(code, 0, parents.size):
        parent = parents[node]
        places[node] += sums[node] - 1
        with code.when(parent >= 0):
            places[node] += places[parent] + 1 - sums[parent]
