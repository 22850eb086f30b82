"""Approximate minimum degree (Amestoy, Davis and Duff, 1996), for nodes that may have to
wait for some of their neighbours.

A node that has been eliminated becomes an *element*, which stands for the clique of its
neighbours. Each other node is a *variable*. It lists its elements, and then the variables
that it touches beside them. Variables with equal lists merge into one of more weight.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from ...backend import native
from ...backend.lanes.emit.frames import Frame
from ...backend.lanes.emit.pointers import Cell, Pointer, loop_while
from ...backend.lanes.emit.registers import Integer, Register
from ...shapes import Indices

Table = TypeVar("Table")

_NONE = -1
_UNLISTED = -2


class _Graph(NamedTuple, Generic[Table]):
    lists: Table
    """It has two halves. When one is full, the lists that are in use move to the other."""
    start: Table
    length: Table
    elements: Table
    """How many of a variable's list are elements."""
    weight: Table
    """Zero once a variable is eliminated or merged."""
    degree: Table
    """A bound on the weight of a variable's neighbours."""
    hidden: Table
    """At least so many more of its neighbours were left out of the graph, to go last."""
    size: Table
    """The weight of an element's variables, or `_NONE` once a larger one has absorbed it."""
    next_member: Table
    last_member: Table
    """The nodes of a merged variable form a chain."""


class _Waiting(NamedTuple, Generic[Table]):
    awaited: Table
    """How many nodes each still waits for."""
    starts: Table
    waiters: Table
    """For each node, those that wait for it."""


class _Queue(NamedTuple, Generic[Table]):
    """The variables that may go next, in a doubly linked list for each degree."""

    head: Table
    next: Table
    previous: Table


class _Marks(NamedTuple, Generic[Table]):
    pivot: Table
    """The last pivot that reached each node."""
    outside: Table
    """The weight of an element's variables that this pivot does not touch."""
    bucket: Table
    next_in_bucket: Table
    bucket_head: Table
    """Variables whose lists have equal sums share a bucket."""
    listed_by: Table
    """The number of the last comparison whose first list had each node."""


def minimum_degree(
    graph: csr_array, awaited: csr_array, hidden: Indices
) -> tuple[Indices, int]:
    """An order for a symmetric graph with no loops, and a bound on its factor's entries.

    Each row of `awaited` has the neighbours that must come before that node. `hidden`
    counts its neighbours outside the graph.
    """
    count = len(graph.indptr) - 1
    half = graph.nnz + graph.nnz // 2 + 2 * count

    def table(values: Indices | int) -> Indices:
        return np.full(count, values, np.int64)

    lists = np.empty(2 * half, np.int32)
    lists[: graph.nnz] = graph.indices
    degrees = np.diff(graph.indptr)
    nodes = np.arange(count)
    columns = graph.indptr[:-1], degrees, 0, 1, degrees, hidden, _NONE, _NONE, nodes
    waiters = csr_array(awaited.T)
    waiting = np.diff(awaited.indptr), waiters.indptr, waiters.indices
    order = table(0)
    entries = np.array([graph.nnz], np.int64)
    native.run(
        _order,
        _Graph(lists, *map(table, columns)),
        _Waiting(*(v.astype(np.int64) for v in waiting)),
        _Queue(
            np.full(count + hidden.max(initial=0), _NONE),
            table(_NONE),
            table(_UNLISTED),
        ),
        _Marks(*(table(_NONE) for _ in _Marks._fields)),
        order,
        entries,
    )
    return order, int(entries[0])


def _order(
    frame: Frame,
    graph: _Graph[Pointer],
    waiting: _Waiting[Pointer],
    queue: _Queue[Pointer],
    marks: _Marks[Pointer],
    order: Pointer,
    entries: Pointer,
) -> None:
    """`entries` has those of the graph at first, and those of the factor at the end."""
    code = frame.code
    state = _Elimination(frame, graph, waiting, queue, marks, order, entries[0])
    entries[0] = 0
    for node in code.range(0, order.size):
        state.enqueue_if_ready(node)
    with loop_while(code, lambda: state.done.value < order.size):
        state.make_room()
        pivot = state.least()
        before = state.done.value
        state.form_element(pivot)
        state.measure_outside(pivot)
        for variable in state.listed(pivot):
            state.update(pivot, variable)
        for variable in state.listed(pivot):
            state.merge_bucket_of(variable)
        state.finish(pivot)
        width = state.done.value - before
        entries[0] += width * graph.size[pivot] + width * (width + 1) / 2


class _Elimination:
    def __init__(
        self,
        frame: Frame,
        graph: _Graph[Pointer],
        waiting: _Waiting[Pointer],
        queue: _Queue[Pointer],
        marks: _Marks[Pointer],
        order: Pointer,
        used: Register,
    ):
        self.code = frame.code
        self.graph = graph
        self.waiting = waiting
        self.queue = queue
        self.marks = marks
        self.order = order
        self.half = self.code.integer(graph.lists.size) / 2
        self.done = Cell(self.code)
        self.least_degree = Cell(self.code)
        self.comparisons = Cell(self.code)
        self.free = Cell(self.code, used)
        self.end = Cell(self.code, self.half)
        """That of the half of the lists which is in use."""

    def listed(
        self, node: Integer, start: Integer = 0, stop: Integer | None = None
    ) -> Iterator[Register]:
        entries = self.graph.lists + self.graph.start[node]
        for k in self.code.range(
            start, self.graph.length[node] if stop is None else stop
        ):
            yield entries[k]

    def live_elements(self, variable: Register) -> Iterator[Register]:
        for element in self.listed(variable, 0, self.graph.elements[variable]):
            with self.code.when(self.graph.size[element] >= 0):
                yield element

    # The queue

    def whole_degree(self, variable: Integer) -> Register:
        return self.graph.degree[variable] + self.graph.hidden[variable]

    def enqueue_if_ready(self, variable: Integer) -> None:
        queue = self.queue
        with self.code.when(self.waiting.awaited[variable].equals(0)):
            degree = self.whole_degree(variable)
            first = queue.head[degree]
            queue.next[variable] = first
            queue.previous[variable] = _NONE
            with self.code.when(first >= 0):
                queue.previous[first] = variable
            queue.head[degree] = variable
            self.least_degree.value = degree.lesser(self.least_degree.value)

    def dequeue(self, variable: Register) -> None:
        queue = self.queue
        previous = queue.previous[variable]
        following = queue.next[variable]
        with self.code.when(previous.equals(_NONE)):
            queue.head[self.whole_degree(variable)] = following
        with self.code.when(previous >= 0):
            queue.next[previous] = following
        with self.code.when(previous.differs(_UNLISTED) & (following >= 0)):
            queue.previous[following] = previous
        queue.previous[variable] = _UNLISTED

    def least(self) -> Register:
        degree = self.least_degree
        with loop_while(self.code, lambda: self.queue.head[degree.value] < 0):
            degree.value += 1
        pivot = self.queue.head[degree.value]
        self.dequeue(pivot)
        return pivot

    # One pivot

    def make_room(self) -> None:
        """For the list of one more element."""
        code = self.code
        graph = self.graph
        with code.when(self.free.value + self.order.size > self.end.value):
            self.free.value = self.end.value.equals(self.half).select(self.half, 0)
            self.end.value = self.free.value + self.half
            for node in code.range(0, self.order.size):
                with code.when((graph.weight[node] > 0) | (graph.size[node] >= 0)):
                    start = self.free.value
                    for entry in self.listed(node):
                        self.append(entry)
                    graph.start[node] = start

    def append(self, entry: Register) -> None:
        self.graph.lists[self.free.value] = entry
        self.free.value += 1

    def eliminate(self, variable: Register) -> None:
        """Put its nodes in the order. Whatever waits for them is in the pivot's element."""
        waiting = self.waiting
        node = Cell(self.code, variable)
        with loop_while(self.code, lambda: node.value >= 0):
            member = node.value
            self.order[self.done.value] = member
            self.done.value += 1
            for k in self.code.range(
                waiting.starts[member], waiting.starts[member + 1]
            ):
                waiting.awaited[waiting.waiters[k]] -= 1
            node.value = self.graph.next_member[member]
        self.graph.weight[variable] = 0

    def form_element(self, pivot: Register) -> None:
        """The pivot becomes the union of its elements and its variables."""
        graph = self.graph
        start = self.free.value
        size = Cell(self.code)

        def include(variable: Register) -> None:
            weight = graph.weight[variable]
            with self.code.when(
                (weight > 0) & self.marks.pivot[variable].differs(pivot)
            ):
                self.marks.pivot[variable] = pivot
                self.dequeue(variable)
                self.append(variable)
                size.value += weight

        self.eliminate(pivot)
        for element in self.live_elements(pivot):
            for variable in self.listed(element):
                include(variable)
            graph.size[element] = _NONE
        for variable in self.listed(pivot, graph.elements[pivot]):
            include(variable)
        graph.start[pivot] = start
        graph.length[pivot] = self.free.value - start
        graph.size[pivot] = size.value

    def measure_outside(self, pivot: Register) -> None:
        marks = self.marks
        marks.pivot[pivot] = _NONE
        for variable in self.listed(pivot):
            weight = self.graph.weight[variable]
            for element in self.live_elements(variable):
                is_met = marks.pivot[element].equals(pivot)
                so_far = is_met.select(marks.outside[element], self.graph.size[element])
                marks.outside[element] = so_far - weight
                marks.pivot[element] = pivot

    def update(self, pivot: Register, variable: Register) -> None:
        """Bound the variable's degree outside the pivot's element. With none, it goes too."""
        code = self.code
        graph = self.graph
        marks = self.marks
        outside, checksum = self.prune(pivot, variable)
        graph.degree[variable] = outside.lesser(graph.degree[variable])
        marks.bucket[variable] = _NONE
        is_ready = self.waiting.awaited[variable].equals(0)
        hidden = graph.hidden[variable]
        graph.hidden[variable] = hidden.greater(graph.hidden[pivot])
        is_covered = outside.equals(0) & (hidden <= graph.hidden[pivot])
        with code.when(is_ready & is_covered):
            graph.size[pivot] -= graph.weight[variable]
            self.eliminate(variable)
        with code.when(is_ready & ~is_covered):
            bucket = checksum % self.order.size
            marks.bucket[variable] = bucket
            marks.next_in_bucket[variable] = marks.bucket_head[bucket]
            marks.bucket_head[bucket] = variable

    def prune(self, pivot: Register, variable: Register) -> tuple[Register, Register]:
        """Replace all that the pivot's element covers by that element. The results are the
        weight of the rest of the list, and the sum of its entries."""
        code = self.code
        graph = self.graph
        entries = graph.lists + graph.start[variable]
        length = Cell(code)
        outside = Cell(code)
        checksum = Cell(code)

        def keep(node: Register, weight: Register) -> None:
            entries[length.value] = node
            length.value += 1
            outside.value += weight
            checksum.value += node

        for element in self.live_elements(variable):
            weight = self.marks.outside[element]
            with code.when(weight > 0):
                keep(element, weight)
            with code.when(weight.equals(0)):
                graph.size[element] = _NONE
        elements = length.value
        for other in self.listed(variable, graph.elements[variable]):
            weight = graph.weight[other]
            with code.when((weight > 0) & self.marks.pivot[other].differs(pivot)):
                keep(other, weight)
        # The list has lost the pivot or one of its elements, so it has room.
        entries[length.value] = entries[elements]
        entries[elements] = pivot
        graph.elements[variable] = elements + 1
        graph.length[variable] = length.value + 1
        return outside.value, checksum.value

    def merge_bucket_of(self, variable: Register) -> None:
        """Merge the variables in it that have equal lists, and leave it empty."""
        code = self.code
        marks = self.marks
        bucket = marks.bucket[variable]
        with code.when(bucket >= 0):
            with loop_while(code, lambda: marks.bucket_head[bucket] >= 0):
                first = marks.bucket_head[bucket]
                rest = marks.next_in_bucket[first]
                marks.bucket_head[bucket] = rest
                with code.when((rest >= 0) & (self.graph.weight[first] > 0)):
                    self.merge_equals(first, rest)

    def merge_equals(self, first: Register, rest: Register) -> None:
        code = self.code
        graph = self.graph
        marks = self.marks
        self.comparisons.value += 1
        comparison = self.comparisons.value
        for node in self.listed(first):
            marks.listed_by[node] = comparison
        candidate = Cell(code, rest)
        with loop_while(code, lambda: candidate.value >= 0):
            other = candidate.value
            candidate.value = marks.next_in_bucket[other]
            is_alike = graph.length[other].equals(graph.length[first])
            is_alike &= graph.hidden[other].equals(graph.hidden[first])
            with code.when(is_alike & (graph.weight[other] > 0)):
                differences = Cell(code)
                for node in self.listed(other):
                    differences.value += (
                        marks.listed_by[node].equals(comparison).select(0, 1)
                    )
                with code.when(differences.value.equals(0)):
                    graph.weight[first] += graph.weight[other]
                    graph.weight[other] = 0
                    graph.next_member[graph.last_member[first]] = other
                    graph.last_member[first] = graph.last_member[other]

    def finish(self, pivot: Register) -> None:
        """Complete the degrees of the element's variables, and drop those that are gone."""
        graph = self.graph
        remaining = self.order.size - self.done.value
        self.free.value = graph.start[pivot]
        for variable in self.listed(pivot):
            weight = graph.weight[variable]
            with self.code.when(weight > 0):
                degree = graph.degree[variable] + graph.size[pivot]
                graph.degree[variable] = degree.lesser(remaining) - weight
                self.enqueue_if_ready(variable)
                self.append(variable)
        graph.length[pivot] = self.free.value - graph.start[pivot]
