"""Where each buffer is: in the work area, among the constants, or in one of XLA's arrays."""

import bisect

import numpy as np

from ..graph.views import Buffer, View
from .arrays import Array
from .handler import ALIGNMENT
from .registers import ADDRESS, Register

TABLES = 0
"""The slot of the constants."""


def _aligned(size: int) -> int:
    return -(-max(size, 1) // ALIGNMENT) * ALIGNMENT


class Storage:
    """The work area starts with a slot for the address of each array outside it."""

    def __init__(self, lanes: int, slots: int):
        self.lanes = lanes
        self.size = _aligned(slots * ADDRESS.itemsize)
        self._taken = [(0, self.size)]
        self._places: dict[Buffer, tuple[int | None, int]] = {}
        self._tables = bytearray()

    @property
    def tables(self) -> np.ndarray:
        """The constants. They are data, and no part of the machine code."""
        return np.frombuffer(bytes(self._tables or ALIGNMENT), np.int32)

    def __contains__(self, buffer: Buffer) -> bool:
        return buffer in self._places

    def lanes_of(self, buffer: Buffer) -> int:
        return self.lanes if buffer.varies else 1

    def bytes_of(self, buffer: Buffer) -> int:
        return buffer.size * buffer.dtype.itemsize * self.lanes_of(buffer)

    def allocate(self, buffer: Buffer) -> None:
        """The lowest free stretch, which is the likeliest to be in the cache."""
        size = _aligned(self.bytes_of(buffer))
        start = 0
        for first, after in self._taken:
            if first >= start + size:
                break
            start = after
        bisect.insort(self._taken, (start, start + size))
        self._places[buffer], self.size = (None, start), max(self.size, start + size)

    def free(self, buffer: Buffer) -> None:
        slot, start = self._places.pop(buffer)
        if slot is None:
            del self._taken[bisect.bisect_left(self._taken, (start, 0))]

    def link(self, buffer: Buffer, slot: int) -> None:
        self._places[buffer] = slot, 0

    def share(self, buffer: Buffer, other: Buffer) -> None:
        """Put a buffer where another is. Only one of the two may then be freed."""
        self._places[buffer] = self._places[other]

    def coincide(self, a: Buffer, b: Buffer) -> bool:
        return self._places[a] == self._places.get(b)

    def array(self, work: Register, view: View, mutable: bool = False) -> Array:
        buffer = view.buffer
        if buffer.constant is not None and buffer not in self._places:
            self._places[buffer] = TABLES, len(self._tables)
            self._tables += buffer.constant.tobytes().ljust(
                _aligned(buffer.constant.nbytes)
            )
        (slot, start) = self._places[buffer]
        lanes = self.lanes_of(buffer)
        base = work if slot is None else slot_of(work, slot).load(ADDRESS, pure=True)
        start += view.offset * view.dtype.itemsize * lanes
        return Array(base, start, view.dtype, view.shape, view.strides, lanes, mutable)


def slot_of(work: Register, slot: int) -> Register:
    return work.moved(slot * ADDRESS.itemsize)
