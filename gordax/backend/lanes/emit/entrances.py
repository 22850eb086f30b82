"""The two functions that the handler calls, between XLA's arrays and the work area."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

from ..graph import passes
from ..graph.builder import Op
from ..graph.views import View
from ..runtime.machine import Machine
from . import members
from .blocks import Writer, fresh, pointwise
from .ir import Function, Module
from .registers import ADDRESS, BOOL, INT32, INT64, Register
from .storage import TABLES, Storage, slot_of


class Access(enum.IntEnum):
    """How members meet an array. Beyond these, each value names a list of their places."""

    SHARED = -2
    """They read the same operand, or their results are added up."""
    OWN = -1


class Signature(NamedTuple):
    """The arrays of a call, with a complex one as its two parts.

    Before these operands come a header, the kernel's `tables`, and each list of places. The
    header has the number of members, the span of a chunk, and whether each result is wanted.
    """

    operands: tuple[int, ...]
    results: tuple[int, ...]
    is_alone: bool
    """Whether there is no batch."""

    @property
    def first(self) -> int:
        """The place of the first operand."""
        return 3 + max([Access.OWN, *self.operands])


class _Tile(NamedTuple):
    """The parameters of `tile`."""

    arrays: Register
    work: Register
    first: Register
    members: Register
    chunk: Register
    starts_chunk: Register


def _listed(arrays: Register, slot: int, k: int | Register) -> Register:
    """An entry of an operand that is a list of integers."""
    entries = slot_of(arrays, slot).load(ADDRESS)
    return entries.moved(k * INT32.itemsize).load(INT32).as_integer(INT64)


@dataclasses.dataclass
class Entrances:
    """Writes `prepare`, for what all members share, and `tile`, for the rest."""

    module: Module
    machine: Machine
    storage: Storage
    signature: Signature
    operands: dict[int, View]
    """Those that are read, by their place."""

    def define(self, ops: Sequence[Op], results: Sequence[View]) -> None:
        writer = Writer(self.machine, self.storage)
        saved = []
        shared, own = passes.staged(ops)
        for view in results:
            if not (view.is_contiguous and view.buffer.varies) and view.size:
                source = view
                view = fresh(view.shape, view.dtype, varies=True)
                own.append(pointwise("copy", view, source))
            saved.append(view)

        def prepare(code: Function, arrays: Register, work: Register) -> Register:
            slot_of(work, TABLES).store(slot_of(arrays, 1).load(ADDRESS))
            for k, view in self.operands.items():
                if not view.buffer.varies:
                    self._link(work, k, self._operand(arrays, k))
            kept = {buffer for op in own for buffer in passes.buffers_read(op)}
            writer.block(work, shared, kept)
            return code.literal(0, ADDRESS)

        def run(code: Function, *parameters: Register) -> Register:
            tile = _Tile(*parameters)
            accesses = sorted({Access.OWN, *self.signature.operands} - {Access.SHARED})
            places = {access: self._places(tile, access) for access in accesses}
            for k, view in self.operands.items():
                if view.buffer.varies:
                    self._load(tile, k, places[self.signature.operands[k]])
            writer.block(tile.work, own, {view.buffer for view in saved})
            for k, view in enumerate(saved):
                with code.when(_listed(tile.arrays, 0, 2 + k).differs(0)):
                    self._save(tile, k, view, places[Access.OWN])
            return code.literal(0, ADDRESS)

        self.module.define("prepare", [ADDRESS, ADDRESS], prepare)
        self.module.define("tile", [ADDRESS, ADDRESS, INT64, INT64, INT64, BOOL], run)

    def _operand(self, arrays: Register, k: int) -> Register:
        return slot_of(arrays, self.signature.first + k).load(ADDRESS)

    def _link(self, work: Register, k: int, address: Register) -> None:
        slot_of(work, 1 + k).store(address)
        self.storage.link(self.operands[k].buffer, 1 + k)

    def _places(self, tile: _Tile, access: int) -> Register:
        """A list of where each lane's member is. Spare lanes repeat the last member."""
        code = tile.work.code
        lanes = self.storage.lanes
        places = code.stack(INT64.itemsize * lanes)
        for lane in code.range(0, lanes):
            place = tile.first + (tile.members - 1).lesser(lane)
            if access != Access.OWN:
                place = _listed(tile.arrays, 2 + access, place)
            places.moved(lane * INT64.itemsize).store(place)
        return places

    def _load(self, tile: _Tile, k: int, places: Register) -> None:
        """Without lanes, an operand is read where it is."""
        view = self.operands[k]
        lanes = self.storage.lanes
        array = self._operand(tile.arrays, k)
        if lanes == 1:
            offset = places.load(INT64) * (view.size * view.dtype.itemsize)
            return self._link(tile.work, k, array.moved(offset))
        self.storage.allocate(view.buffer)
        target = self.storage.array(tile.work, view).address
        members.exchange(
            target, array, places, view.size, view.dtype, lanes, inward=True
        )

    def _save(self, tile: _Tile, k: int, view: View, places: Register) -> None:
        array = self._operand(tile.arrays, len(self.signature.operands) + k)
        source = self.storage.array(tile.work, view).address
        kind = view.size, view.dtype, self.storage.lanes
        if self.signature.results[k] == Access.SHARED:
            total = array.moved(tile.chunk * (view.size * view.dtype.itemsize))
            members.add_up(source, total, tile.members, tile.starts_chunk, *kind)
        else:
            members.exchange(source, array, places, *kind, inward=False)
