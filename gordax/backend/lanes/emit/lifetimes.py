"""When each buffer of a block takes memory and gives it back, and which work in place."""

import collections
from collections.abc import Collection, Sequence

from ..graph import passes
from ..graph.builder import Op
from ..graph.views import Buffer
from .storage import Storage


class Lifetimes:
    """Follows a list of fused groups, one after another."""

    def __init__(
        self,
        storage: Storage,
        groups: Sequence[Sequence[Op]],
        kept: Collection[Buffer],
        donors: Collection[Buffer],
    ):
        """The `kept` buffers outlive the block. It may overwrite the `donors` outside it."""
        self._storage = storage
        self._donors = set(donors)
        self._now = 0
        self._last = dict.fromkeys(kept, len(groups))
        for k, group in reversed(list(enumerate(groups))):
            for op in group:
                for buffer in passes.buffers_read(op):
                    self._last.setdefault(buffer, k)
        self._ending: dict[int, list[Buffer]] = collections.defaultdict(list)

    @property
    def owned(self) -> list[Buffer]:
        """The buffers that the block has allocated, and not yet freed."""
        return [buffer for own in self._ending.values() for buffer in own]

    def is_read_later(self, buffer: Buffer) -> bool:
        return self._last.get(buffer, 0) > self._now

    def allocate(self, buffer: Buffer) -> None:
        self._storage.allocate(buffer)
        self._own(buffer)

    def inherit(self, buffer: Buffer, old: Buffer) -> bool:
        """Give a buffer the memory of one that this group is the last to read, if it may."""
        storage = self._storage
        ending = self._ending[self._now]
        is_alike = old.size == buffer.size and storage.bytes_of(
            old
        ) == storage.bytes_of(buffer)
        if not is_alike or old not in ending:
            return False
        ending.remove(old)
        storage.share(buffer, old)
        self._own(buffer)
        return True

    def start_in_place(self, scatter: Op, group: Sequence[Op]) -> bool:
        """Whether a scatter's result could take the memory of its operand, and has."""
        source = scatter.reads[0]
        target = scatter.writes[0].buffer
        readers = sum(view.buffer is source.buffer for op in group for view in op.reads)
        if not source.is_whole or readers > 1 or source.buffer.varies != target.varies:
            return False
        if source.buffer in self._donors and not self.is_read_later(source.buffer):
            self._storage.share(target, source.buffer)
            self._donors.add(target)
            return True
        return self.inherit(target, source.buffer)

    def advance(self) -> None:
        for buffer in self._ending.pop(self._now, ()):
            self._storage.free(buffer)
        self._now += 1

    def _own(self, buffer: Buffer) -> None:
        self._ending[max(self._last.get(buffer, 0), self._now)].append(buffer)


def read_in_step(group: Sequence[Op]) -> list[Buffer]:
    """The buffers of which a loop in lanes reads each entry in its own trip, and no other."""
    reads = [pair for op in group for pair in passes.reads_of(op)]
    apart = {buffer for buffer, view in reads if view is None or not view.is_whole}
    return [buffer for buffer, _ in reads if buffer not in apart and buffer.varies]


def updated_in_place(loop: Op) -> list[Buffer]:
    """The parts of a `while`'s state that its body changes by scatters alone."""
    body = loop.option.body
    found = []
    bases = {
        op.writes[0].buffer: op.reads[0] for op in body.ops if op.name == "scatter"
    }
    uses = collections.Counter(view.buffer for view in body.results)
    for state, result in zip(loop.writes, body.results, strict=True):
        chain = [result]
        while chain[-1].buffer in bases:
            chain.append(bases[chain[-1].buffer])
        is_private = sum(uses[view.buffer] for view in chain) == 1
        if chain[-1] == state and is_private and all(view.is_whole for view in chain):
            found.append(state.buffer)
    return found
