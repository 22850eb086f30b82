"""Names that JAX calls experimental. One that is gone costs its feature, and no more."""

import contextlib
import functools
import importlib
from typing import TYPE_CHECKING, Any

import jax
import jax.experimental
import numpy as np


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"jax.{module}"), name)
    except (ImportError, AttributeError):
        return None


class _Absent:
    """In place of a class that is gone. Nothing is an instance of it."""


if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO as BCOO
    from jax.experimental.sparse import BCSR as BCSR
    from jax.extend.core import JaxprEqn as JaxprEqn
    from jax.extend.core import Literal as Literal
else:
    BCOO = _optional("experimental.sparse", "BCOO") or _Absent
    BCSR = _optional("experimental.sparse", "BCSR") or _Absent
    JaxprEqn = _optional("extend.core", "JaxprEqn") or _Absent
    Literal = _optional("extend.core", "Literal") or _Absent

ClosedJaxpr: Any = _optional("extend.core", "ClosedJaxpr")

HAS_SPARSE = BCOO is not _Absent
"""Without it, sparse input is stored dense."""

buffer_callback = _optional("experimental.buffer_callback", "buffer_callback")
"""Without it, the host's factorisation goes through `pure_callback`."""

# Before JAX 0.8 the context manager was experimental.
enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # pyright: ignore


def source_of(equation: JaxprEqn) -> contextlib.AbstractContextManager[Any]:
    """A context in which new equations have this one's place in the user's code."""
    context = _optional("extend.source_info_util", "user_context")
    if context is None:
        return contextlib.nullcontext()
    return context(equation.source_info.traceback)


@functools.cache
def has_primitives() -> bool:
    """Without them, a solve runs as plain XLA, in the type of its data."""
    try:
        return bool(importlib.import_module("jax.extend.core"))
    except ImportError:
        return False


def constant_of(array: Any) -> np.ndarray | None:
    """The value of an array, or of a NumPy constant that a trace has wrapped."""
    # JAX 0.7 records `asarray` as a transfer.
    maker: Any = getattr(array, "parent", None)
    if str(getattr(maker, "primitive", "")) == "device_put":
        sources = getattr(maker, "in_tracers", ())
        return constant_of(sources[0]) if len(sources) == 1 else None
    if type(array).__name__ == "DynamicJaxprTracer" and hasattr(array, "get_const"):
        array = array.get_const()
    if array is None or isinstance(array, jax.core.Tracer):  # pyright: ignore
        return None
    # Other processes hold some of a global array.
    return np.asarray(array) if getattr(array, "is_fully_addressable", True) else None
