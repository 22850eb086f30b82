"""The addresses of the C functions that compiled code calls."""

import ctypes
import functools
import importlib
import sys
from typing import Any


@functools.cache
def _c_libraries() -> list[ctypes.CDLL]:
    if sys.platform == "win32":
        return [ctypes.CDLL("ucrtbase")]
    # The process's own names come first, in case `malloc` has been replaced.
    return [
        ctypes.CDLL(None),
        ctypes.CDLL("libm.so.6" if sys.platform == "linux" else None),
    ]


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def in_c(name: str) -> int:
    found = next(library for library in _c_libraries() if hasattr(library, name))
    return address_of(getattr(found, name))


def in_lapack(name: str) -> int:
    """A routine of BLAS or LAPACK, from SciPy, whose copy jaxlib calls too."""
    modules = (
        importlib.import_module(f"scipy.linalg.cython_{v}") for v in ("blas", "lapack")
    )
    exported = {k: v for module in modules for k, v in module.__pyx_capi__.items()}
    text, pointer, capsule = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    label = ctypes.PYFUNCTYPE(text, capsule)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(pointer, capsule, text)
    opened = opened(("PyCapsule_GetPointer", ctypes.pythonapi))
    return opened(exported[name], label(exported[name]))
