"""From one member's jaxpr to a module that runs a batch of them."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .emit import members
from .emit.blocks import Writer, fresh, pointwise
from .emit.handler import define_handler
from .emit.ir import ADDRESS, BOOL, INT32, INT64, Function, Module, Register
from .emit.storage import TABLES, Storage, slot_of
from .graph import passes, reader
from .graph.builder import Graph, Op
from .graph.views import Pair, View, parts_of
from .runtime.machine import Machine

_LIBRARY_WORK = {True: 2**24, False: 2**28}
"""The multiplications from which BLAS and its threads take over, by whether a member is
alone. In a batch, the threads have other members to work on."""
_LONG_ROW = 64
"""A factorisation of this order fills vectors by itself, and its lanes would not fit the
cache."""
_LARGE_TILE, _LARGEST_TILE = 2**19, 2**23
"""The bytes of a tile's largest array. From the first, a core waits for its cache, and half
as many lanes do better. From the second, lanes gain nothing."""
_NARROWEST = 32
"""In bytes. Shorter vectors than this cost more than the cache does."""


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
        return 3 + max(Access.OWN, *self.operands)


@dataclasses.dataclass(frozen=True)
class Kernel:
    module: Module
    tables: np.ndarray
    lanes: int
    work_bytes: int
    """The memory that each thread needs."""
    is_serial: bool
    """Whether members must run in turn, as they call Python or BLAS's own threads."""
    callbacks: list[Any]


def generate(program: Any, signature: Signature, machine: Machine) -> Kernel:
    """Raises `Unsupported` for a program that the generator cannot take."""
    graph = Graph(_LIBRARY_WORK[signature.is_alone])
    operands = [_operand(graph, aval) for aval in program.in_avals]
    results = parts_of(*reader.read(graph, program, operands))
    operands, live = parts_of(*operands), {view.buffer for view in results}
    ops = passes.needed(graph.ops, live)
    for view, access in zip(operands, signature.operands, strict=True):
        view.buffer.varies = view.buffer.constant is None and (
            access != Access.SHARED or signature.is_alone
        )
    passes.mark_varying(ops)

    every = list(passes.every_op(ops))
    callbacks = [op.option for op in every if op.name == "host"]
    work = max((op.option.work for op in every if op.name == "library"), default=0)
    is_serial = bool(callbacks) or work >= graph.library_work
    lanes = 1 if is_serial or signature.is_alone else _lanes(every, operands, machine)
    module, storage = Module(), Storage(lanes, 1 + len(operands))
    used = {
        k: view
        for k, view in enumerate(operands)
        if view.buffer in live and view.buffer.constant is None
    }
    _Entrances(module, machine, storage, signature, used).define(ops, results)
    define_handler(
        module, signature.first + len(operands), len(results), lanes, storage.size
    )
    return Kernel(module, storage.tables, lanes, storage.size, is_serial, callbacks)


def _operand(graph: Graph, aval: Any) -> View | Pair:
    dtype = reader.checked_type(aval)
    if reader.is_void(aval):
        return reader.constant(graph, 0, aval)
    if dtype.kind == "c":
        return Pair(*(graph.new(aval.shape, np.finfo(dtype).dtype) for _ in range(2)))
    return graph.new(aval.shape, dtype)


def _lanes(ops: Sequence[Op], operands: Sequence[View], machine: Machine) -> int:
    """The members in a vector. It depends on a member alone, and never on the batch."""
    views = [
        v for v in (*operands, *(v for op in ops for v in op.writes)) if v.buffer.varies
    ]
    floats = [v.dtype for v in views if v.dtype.kind == "f"] or [np.dtype(float)]
    lanes = machine.width(max(dict.fromkeys(floats), key=floats.count))
    orders = [op.writes[0].shape[-1] for op in ops if op.name == "cholesky"]
    largest = max((v.buffer.size * v.dtype.itemsize for v in views), default=0)
    if max(orders, default=0) > _LONG_ROW or lanes * largest > _LARGEST_TILE:
        return 1
    is_wide = machine.vector_bytes > _NARROWEST and lanes * largest > _LARGE_TILE
    return lanes // 2 if is_wide else lanes


@dataclasses.dataclass
class _Entrances:
    """Writes `prepare` and `tile`, the two functions that the handler calls."""

    module: Module
    machine: Machine
    storage: Storage
    signature: Signature
    operands: dict[int, View]
    """Those that are read, by their place."""

    def define(self, ops: Sequence[Op], results: Sequence[View]) -> None:
        writer, saved = Writer(self.machine, self.storage), []
        own, shared = (
            [op for op in ops if passes.varies(op) == v] for v in (True, False)
        )
        for view in results:
            if not (view.is_contiguous and view.buffer.varies) and view.size:
                source, view = view, fresh(view.shape, view.dtype, varies=True)
                own.append(pointwise("copy", view, source))
            saved.append(view)

        def prepare(code: Function, arrays: Register, work: Register) -> Register:
            slot_of(work, TABLES).store(slot_of(arrays, 1).load(ADDRESS))
            for k, view in self.operands.items():
                if not view.buffer.varies:
                    self._link(work, k, self._operand(arrays, k))
            writer.block(
                work, shared, {b for op in own for b in passes.buffers_read(op)}
            )
            return code.literal(0, ADDRESS)

        def tile(
            code: Function, arrays: Register, work: Register, *given: Register
        ) -> Register:
            first, count, chunk, is_first = given
            accesses = {Access.OWN, *self.signature.operands} - {Access.SHARED}
            places = {
                v: self._places(arrays, first, count, v) for v in sorted(accesses)
            }
            for k, view in self.operands.items():
                if view.buffer.varies:
                    self._load(work, k, self._operand(arrays, k), places)
            writer.block(work, own, {view.buffer for view in saved})
            header = arrays.load(ADDRESS)
            for k, view in enumerate(saved):
                is_wanted = (
                    header.moved((2 + k) * INT32.itemsize).load(INT32).differs(0)
                )
                with code.when(is_wanted):
                    self._save(
                        arrays,
                        work,
                        k,
                        view,
                        places[Access.OWN],
                        count,
                        chunk,
                        is_first,
                    )
            return code.literal(0, ADDRESS)

        self.module.define("prepare", [ADDRESS, ADDRESS], prepare)
        self.module.define("tile", [ADDRESS, ADDRESS, INT64, INT64, INT64, BOOL], tile)

    def _operand(self, arrays: Register, k: int) -> Register:
        return slot_of(arrays, self.signature.first + k).load(ADDRESS)

    def _link(self, work: Register, k: int, address: Register) -> None:
        slot_of(work, 1 + k).store(address)
        self.storage.link(self.operands[k].buffer, 1 + k)

    def _places(
        self, arrays: Register, first: Register, count: Register, access: int
    ) -> Register:
        """A list of where each lane's member is. Spare lanes repeat the last member."""
        code, lanes = arrays.code, self.storage.lanes
        places = code.stack(INT64.itemsize * lanes)
        for lane in code.range(0, lanes):
            place = first + (count - 1).lesser(lane)
            if access != Access.OWN:
                listed = slot_of(arrays, 2 + access).load(ADDRESS)
                place = (
                    listed.moved(place * INT32.itemsize).load(INT32).as_integer(INT64)
                )
            places.moved(lane * INT64.itemsize).store(place)
        return places

    def _load(
        self, work: Register, k: int, array: Register, places: dict[int, Register]
    ) -> None:
        """Without lanes, an operand is read where it is."""
        view, lanes = self.operands[k], self.storage.lanes
        own = places.get(self.signature.operands[k], places[Access.OWN])
        if lanes == 1:
            return self._link(
                work,
                k,
                array.moved(own.load(INT64) * (view.size * view.dtype.itemsize)),
            )
        self.storage.allocate(view.buffer)
        tile = self.storage.array(work, view).address
        members.exchange(tile, array, own, view.size, view.dtype, lanes, inward=True)

    def _save(
        self, arrays: Register, work: Register, k: int, view: View, *given: Register
    ) -> None:
        places, count, chunk, is_first = given
        array = self._operand(arrays, len(self.signature.operands) + k)
        source = self.storage.array(work, view).address
        kind = view.size, view.dtype, self.storage.lanes
        if self.signature.results[k] == Access.SHARED:
            total = array.moved(chunk * (view.size * view.dtype.itemsize))
            members.add_up(source, total, count, is_first, *kind)
        else:
            members.exchange(source, array, places, *kind, inward=False)
