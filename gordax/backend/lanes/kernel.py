"""From one member's jaxpr to a module that runs a batch of them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .emit.entrances import Access, Entrances, Signature
from .emit.handler import define_handler
from .emit.ir import Module
from .emit.storage import Storage
from .graph import passes, reader
from .graph.builder import Graph, Op
from .graph.views import Pair, View, parts_of
from .runtime.machine import Machine

_LIBRARY_WORK = {True: 2**26, False: 2**28}
"""The multiplications from which BLAS and its threads take over, by whether a member is
alone. In a batch, the threads have other members to work on."""
_LONG_ROW = 64
"""A factorisation of this order fills vectors by itself, and its lanes would not fit the
cache."""
_LARGE = 2**16
_HUGE = 2**17
"""The bytes of a member's largest array. From the first, a core waits for its cache, and
half as many lanes do better. From the second, so does one member at a time."""
_NARROWEST = 32
"""In bytes. Shorter vectors than this cost more than the cache does."""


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
    operands = parts_of(*operands)
    live = {view.buffer for view in results}
    ops = passes.needed(graph.ops, live)
    for view, access in zip(operands, signature.operands, strict=True):
        view.buffer.varies = access != Access.SHARED and view.buffer.constant is None
    passes.mark_varying(ops)

    every = list(passes.every_op(ops))
    callbacks = [op.option for op in every if op.name == "host"]
    work = max((op.option.work for op in every if op.name == "library"), default=0)
    is_serial = bool(callbacks) or work >= graph.library_work
    lanes = 1 if is_serial or signature.is_alone else _lanes(every, operands, machine)
    module = Module()
    storage = Storage(lanes, 1 + len(operands))
    used = {
        k: view
        for k, view in enumerate(operands)
        if view.buffer in live and view.buffer.constant is None
    }
    Entrances(module, machine, storage, signature, used).define(ops, results)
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
    views = [*operands, *(view for op in ops for view in op.writes)]
    views = [view for view in views if view.buffer.varies]
    floats = [v.dtype for v in views if v.dtype.kind == "f"] or [np.dtype(float)]
    lanes = machine.width(max(dict.fromkeys(floats), key=floats.count))
    factors = (op.writes[0] for op in ops if op.name == "cholesky")
    orders = [factor.shape[-1] for factor in factors if factor.buffer.varies]
    largest = max((v.buffer.size * v.dtype.itemsize for v in views), default=0)
    if max(orders, default=0) > _LONG_ROW or largest > _HUGE:
        return 1
    is_wide = machine.vector_bytes > _NARROWEST and largest > _LARGE
    return lanes // 2 if is_wide else lanes
