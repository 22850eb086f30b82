"""Python functions that compiled code calls, on NumPy views of its own memory."""

import ctypes
import itertools
import math
import traceback
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .symbols import address_of

_MESSAGE_BYTES = 2**13
_handles = itertools.count()
_living: "weakref.WeakValueDictionary[int, Callback]" = weakref.WeakValueDictionary()


class Callback:
    """It must be kept alive for as long as any program that has its `handle`."""

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        arrays: Sequence[tuple[tuple[int, ...], np.dtype]],
        operands: int,
    ):
        """`arrays` has the shape and type of so many operands, and then of the results."""
        self._function = function
        self._arrays = arrays
        self._operands = operands
        self.message = ctypes.create_string_buffer(_MESSAGE_BYTES)
        self.handle = next(_handles)
        _living[self.handle] = self

    def __call__(self, addresses: Any) -> None:
        def view(k: int) -> np.ndarray:
            shape, dtype = self._arrays[k]
            memory: Any = ctypes.c_char * (math.prod(shape) * dtype.itemsize)
            return np.ndarray(shape, dtype, memory.from_address(addresses[k]))

        views = [view(k) for k in range(len(self._arrays))]
        results = self._function(*(own.copy() for own in views[: self._operands]))
        for own, result in zip(views[self._operands :], results, strict=True):
            own[...] = result


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int64, ctypes.POINTER(ctypes.c_void_p))
def _enter(handle: int, addresses: Any) -> int | None:
    """The result is null, or else the message of an exception, for XLA to raise."""
    callback = _living[handle]
    try:
        return callback(addresses)
    except BaseException:
        callback.message.value = traceback.format_exc().encode()[1 - _MESSAGE_BYTES :]
        return ctypes.addressof(callback.message)


ENTRANCE = address_of(_enter)
