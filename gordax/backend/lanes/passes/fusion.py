"""Loop fusion: pointwise operations of one shape share a loop, and so spare memory."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..graph.opcodes import Opcode
from ..graph.ops import (
    Block,
    Fusion,
    Gather,
    Map,
    MaskedUpdate,
    Op,
    Pointwise,
    Reduce,
    Scatter,
    While,
    buffers_read,
)
from ..graph.views import Buffer, Shape, View

_SEARCH_WINDOW = 64
"""How far before its first reader an operation looks for a loop to join."""


def fuse(block: Block, in_lanes: bool) -> Block:
    """The block with each pointwise operation in a `Fusion`, inside its loops too."""
    scheduler = _Scheduler(in_lanes)
    for op in reversed(block.ops):
        scheduler.prepend(op)
    schedule = scheduler.schedule()
    _store_pieces_early([v for v in schedule if isinstance(v, _Loop)], in_lanes)

    ops: list[Op] = []
    for item in schedule:
        if isinstance(item, While):
            test = fuse(item.test, in_lanes)
            body = fuse(item.body, in_lanes)
            ops.append(dataclasses.replace(item, test=test, body=body))
        elif isinstance(item, Op):
            ops.append(item)
        elif item.ops:
            ops.append(Fusion(list(item.ops)))
    return Block(ops, block.results)


class _Domain(NamedTuple):
    """What a loop runs over."""

    shape: Shape
    has_lanes: bool


class _Loop:
    """A `Fusion` that is still growing."""

    def __init__(self, domain: _Domain):
        self.ops: collections.deque[Pointwise] = collections.deque()
        self._domain = domain
        self._kept_axes: tuple[int, ...] | None = None
        """Those of its reductions, if it has any."""

    def admits(self, op: Pointwise, domain: _Domain) -> bool:
        if domain != self._domain:
            return False
        return not isinstance(op, Reduce) or self._kept_axes in (None, op.kept_axes)

    def prepend(self, op: Pointwise) -> None:
        self.ops.appendleft(op)
        if isinstance(op, Reduce):
            self._kept_axes = op.kept_axes


class _Access(NamedTuple):
    distance: int
    """That of the operation from the end of the schedule."""
    streamed: View | None
    """The view, if the access is in step with a loop."""


class _Scheduler:
    """Going backwards, each operation joins the latest loop that it can.

    That is its first reader's, if that takes its entries in order. They then need never be
    stored.
    """

    def __init__(self, in_lanes: bool):
        self._in_lanes = in_lanes
        self._from_end: list[_Loop | Op] = []
        self._reads: dict[Buffer, list[_Access]] = collections.defaultdict(list)
        self._updates: dict[Buffer, _Access] = {}

    def schedule(self) -> list[_Loop | Op]:
        return self._from_end[::-1]

    def prepend(self, op: Op) -> None:
        reads = list(_reads_of(op))
        if isinstance(op, Pointwise):
            least = max(self._before_readers(op), self._before_updates(reads))
            distance = self._join_loop(op, least)
        else:
            distance = len(self._from_end)
            self._from_end.append(op)
        for buffer, streamed in reads:
            self._reads[buffer].append(_Access(distance, streamed))
        if isinstance(op, MaskedUpdate):
            self._updates[op.result.buffer] = _Access(distance, op.result)

    def _before_readers(self, op: Pointwise) -> int:
        """The least distance from the end at which the result is ready in time."""
        if isinstance(op, MaskedUpdate):
            return 0  # The readers of its result are in the next trip.
        # The others' results are whole only once their loops have ended.
        can_stream = op.result.is_whole and not isinstance(op, Reduce | Scatter)
        least = 0
        for distance, streamed in self._reads.get(op.result.buffer, ()):
            is_in_step = can_stream and streamed == op.result
            least = max(least, distance if is_in_step else distance + 1)
        return least

    def _before_updates(self, reads: Sequence[tuple[Buffer, View | None]]) -> int:
        """The least distance at which a loop's state is read before it is overwritten."""
        least = 0
        for buffer, streamed in reads:
            if update := self._updates.get(buffer):
                is_in_step = streamed == update.streamed
                least = max(
                    least, update.distance if is_in_step else update.distance + 1
                )
        return least

    def _join_loop(self, op: Pointwise, least: int) -> int:
        """Put the operation at this distance or a greater one, which is returned."""
        domain = _Domain(op.result.shape, self._in_lanes and op.result.buffer.varies)
        candidates = self._from_end[least : least + _SEARCH_WINDOW]
        for distance, loop in enumerate(candidates, least):
            if isinstance(loop, _Loop) and loop.admits(op, domain):
                loop.prepend(op)
                return distance
        loop = _Loop(domain)
        loop.prepend(op)
        self._from_end.append(loop)
        return len(self._from_end) - 1


def _reads_of(op: Op) -> Iterator[tuple[Buffer, View | None]]:
    """Each buffer that it reads, with the view if it reads that in step with its loop."""
    if isinstance(op, Pointwise):
        yield from ((view.buffer, None) for view in op.unstreamed)
        yield from ((view.buffer, view) for view in op.streamed)
    else:
        yield from ((buffer, None) for buffer in buffers_read([op]))


def _store_pieces_early(loops: Sequence[_Loop], in_lanes: bool) -> None:
    """Let each piece of a concatenation be stored there by the loop that computes it."""
    producers: dict[View, _Loop] = {}
    for loop in loops:
        for op in list(loop.ops):
            if isinstance(op, Map | Gather) and op.result.is_whole:
                producers[op.result] = loop
            elif isinstance(op, Map) and op.opcode is Opcode.COPY:
                (piece,) = op.operands
                is_alike = piece.buffer.varies == op.result.buffer.varies
                if piece in producers and (is_alike or not in_lanes):
                    loop.ops.remove(op)
                    producers[piece].ops.append(op)
