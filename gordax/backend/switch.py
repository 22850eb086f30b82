"""Whether the CPU back end is in use. It rests on llvmlite, and on JAX's extensions."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from ..unstable import has_primitives
from .platforms import default_platform

_lock = threading.Lock()
"""XLA refuses a second handler of one name, as two threads might register."""


def is_enabled() -> bool:
    """Whether a CPU runs generated code. Otherwise it runs the accelerators' program."""
    with _lock:
        return os.environ.get("GORDAX_FUSE") != "0" and _is_available()


@functools.cache
def _is_available() -> bool:
    try:
        from .lanes import interface

        obstacle = interface().mismatch
    except (ImportError, OSError, jax.errors.JaxRuntimeError) as error:
        obstacle = f"{type(error).__name__}: {error}"
    if obstacle:
        warnings.warn(
            f"gordax's CPU back end is unavailable ({obstacle}). Solves run as plain XLA, "
            "which is several times slower. GORDAX_FUSE=0 chooses that without a warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    return not obstacle


@functools.cache
def warn_of_xla(cause: str) -> None:
    """Say, once for each cause, that a solve on a CPU does without generated code."""
    if default_platform() == "cpu" and is_enabled():
        warnings.warn(
            f"A solve runs as plain XLA, several times slower, because of {cause}. "
            "See 'The CPU back end' in gordax's manual.",
            RuntimeWarning,
            stacklevel=2,
        )


def _has_primitives() -> bool:
    """If not, a CPU's user is told by `is_enabled`."""
    return has_primitives() or (default_platform() == "cpu" and is_enabled())


def staged_call(function: Callable[..., Any], fixed: Any, linear: Any = None) -> Any:
    """`function(fixed, linear)`, for pytrees of any leaves, compiled as a whole.

    It must be linear in `linear`, where reverse mode may transpose it.
    """
    if not _has_primitives():
        return function(fixed, linear)
    from .routine import as_primitive

    return as_primitive(function, fixed, linear)


def composite(
    name: str,
    decomposition: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    results: Sequence[tuple[Sequence[int], Any]],
    batching: str = "expand",
    **attributes: Any,
) -> Sequence[Array]:
    """An operation that the generator knows by `name`, and XLA gets as its `decomposition`.

    That is traced only if it is needed, so `results` gives each one's shape and type. A
    `vmap` will "expand" it, make it an operation on a "stack", or run it in "sequence".
    """
    if not _has_primitives():
        return decomposition(*operands)
    from .composites import bind

    return bind(name, decomposition, operands, results, batching, attributes)
