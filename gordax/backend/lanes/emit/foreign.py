"""Calls out of the generated code: of LAPACK, and of Python."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

from ..graph.lapack import Call, Space
from ..runtime import callbacks, symbols
from ..runtime.machine import Machine
from .arrays import Array
from .ir import Function, call_external
from .registers import ADDRESS, Register


def library(code: Function, _: Machine, *rest: Any) -> None:
    """A routine of Fortran's, for each matrix of a stack and each lane in turn.

    The arguments are the results, the operands, room for each `Space`, and the `Call`.
    """
    call: Call = rest[-1]
    spaces = [own for own in call.arguments if isinstance(own, Space)]
    returned = sum(space.is_returned for space in spaces)
    results = rest[:returned]
    operands = rest[returned : -1 - len(spaces)]
    for k in code.range(0, results[0].shape[0]):
        for lane in code.range(0, results[0].lanes):
            given, wanted = (
                (_lane(array.part(k), lane) for array in own)
                for own in (operands, results)
            )
            rooms = iter(rest[-1 - len(spaces) : -1])
            addresses = []
            copies = []
            for argument in call.arguments:
                if isinstance(argument, bytes):
                    name = f"fortran.{hashlib.sha256(argument).hexdigest()[:16]}"
                    addresses.append(
                        code.address_of(name, code.module.constant(name, argument))
                    )
                    continue
                room = next(rooms)
                source = next(given) if argument.is_given else None
                if argument.is_returned:
                    copies.append((result := next(wanted), room))
                    room = result if _is_dense(result) else room
                elif source is not None and _is_dense(source):
                    room = source
                if source is not None and source is not room:
                    _copy(code, room, source)
                addresses.append(room.address)
            call_external(
                code, call.routine, symbols.in_lapack(call.routine), addresses
            )
            for result, room in copies:
                if not _is_dense(result):
                    _copy(code, result, room)


def _lane(vector: Array, lane: Any) -> Array:
    if vector.lanes == 1:
        return vector
    base = vector.address.moved(lane * vector.dtype.itemsize)
    stride = vector.strides[0]
    strides = (stride * vector.lanes,)
    return dataclasses.replace(vector, base=base, start=0, strides=strides, lanes=1)


def _is_dense(vector: Array) -> bool:
    return vector.strides[0] == 1 or vector.shape[0] == 1


def _copy(code: Function, target: Array, source: Array) -> None:
    with code.section():
        for k in code.range(0, source.shape[0]):
            target[k] = source[k]


def python(code: Function, handle: Array, arrays: Sequence[Array]) -> Register:
    """Null, or the message of an exception."""
    addresses = code.stack(ADDRESS.itemsize * len(arrays))
    for k, array in enumerate(arrays):
        addresses.moved(ADDRESS.itemsize * k).store(array.address)
    return call_external(
        code, "python", callbacks.ENTRANCE, [handle[0], addresses], ADDRESS
    )
