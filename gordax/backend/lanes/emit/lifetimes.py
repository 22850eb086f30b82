"""When each buffer of a block takes memory and gives it back, and which work in place."""

import collections
from collections.abc import Collection, Iterable

from ..graph.ops import Block, Fusion, Scatter, While, buffers_read
from ..graph.views import Buffer
from .storage import Storage


class Lifetimes:
    """Follows the operations of a block, one after another."""

    def __init__(self, storage: Storage, block: Block, donors: Collection[Buffer]):
        """The block may overwrite the `donors`, which are outside it."""
        self._storage = storage
        self._donors = set(donors)
        self._now = 0
        self._last_read: dict[Buffer, int] = {}
        for time, op in enumerate(block.ops):
            self._last_read.update(dict.fromkeys(buffers_read([op]), time))
        for view in block.results:
            self._last_read[view.buffer] = len(block.ops)
        self._freed_after: dict[int, list[Buffer]] = collections.defaultdict(list)

    @property
    def allocated(self) -> list[Buffer]:
        """The buffers that the block has allocated, and not yet freed."""
        return [buffer for buffers in self._freed_after.values() for buffer in buffers]

    def is_read_later(self, buffer: Buffer) -> bool:
        return self._last_read.get(buffer, 0) > self._now

    def allocate(self, buffer: Buffer, reusable: Iterable[Buffer] = ()) -> None:
        """It takes the memory of a `reusable` buffer, if one suits."""
        if not any(self._reuse(old, buffer) for old in reusable):
            self._storage.allocate(buffer)
            self._schedule_free(buffer)

    def scatter_in_place(self, scatter: Scatter, fusion: Fusion) -> bool:
        """Give a scatter's result the memory of its base, if that can be done."""
        base = scatter.base.buffer
        result = scatter.result.buffer
        readers = sum(view.buffer is base for view in fusion.reads)
        if not scatter.base.is_whole or readers > 1 or base.varies != result.varies:
            return False
        if base in self._donors and not self.is_read_later(base):
            self._storage.alias(result, base)
            self._donors.add(result)
            return True
        return self._reuse(base, result)

    def advance(self) -> None:
        for buffer in self._freed_after.pop(self._now, ()):
            self._storage.free(buffer)
        self._now += 1

    def _reuse(self, old: Buffer, new: Buffer) -> bool:
        """Pass on a buffer's memory, if it fits and this operation is its last reader."""
        storage = self._storage
        dying = self._freed_after[self._now]
        fits = old.size == new.size and storage.bytes_of(old) == storage.bytes_of(new)
        if not fits or old not in dying:
            return False
        dying.remove(old)
        storage.alias(new, old)
        self._schedule_free(new)
        return True

    def _schedule_free(self, buffer: Buffer) -> None:
        self._freed_after[max(self._last_read.get(buffer, 0), self._now)].append(buffer)


def read_in_step(fusion: Fusion) -> list[Buffer]:
    """The buffers of which a loop in lanes reads each entry in its own trip, and no other."""
    streamed = [view for op in fusion.ops for view in op.streamed]
    out_of_step = {view.buffer for op in fusion.ops for view in op.unstreamed}
    out_of_step.update(view.buffer for view in streamed if not view.is_whole)
    return [
        v.buffer for v in streamed if v.buffer.varies and v.buffer not in out_of_step
    ]


def updated_in_place(loop: While) -> list[Buffer]:
    """The parts of a loop's state that its body changes by scatters alone."""
    bases = {
        op.result.buffer: op.base
        for fusion in loop.body.ops
        if isinstance(fusion, Fusion)
        for op in fusion.ops
        if isinstance(op, Scatter)
    }
    uses = collections.Counter(view.buffer for view in loop.body.results)
    buffers = []
    for state, result in zip(loop.state, loop.body.results, strict=True):
        chain = [result]
        while chain[-1].buffer in bases:
            chain.append(bases[chain[-1].buffer])
        is_private = sum(uses[view.buffer] for view in chain) == 1
        if chain[-1] == state and is_private and all(view.is_whole for view in chain):
            buffers.append(state.buffer)
    return buffers
