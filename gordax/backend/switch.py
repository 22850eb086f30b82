"""Whether the CPU back end is in use. It rests on llvmlite, and on JAX's extensions."""

import functools
import os
import threading
import warnings

import jax

from ..unstable import has_primitives
from .platforms import default_platform

_lock = threading.Lock()
"""XLA refuses a second handler of one name, as two threads might register."""


def is_enabled() -> bool:
    """Whether a CPU runs generated code. Otherwise it runs the accelerators' program."""
    with _lock:
        return os.environ.get("GORDAX_FUSE") != "0" and _is_available()


def _obstacle() -> str | None:
    """Why generated code cannot run, if it cannot."""
    if not has_primitives():
        return "jax.extend.core cannot be imported"
    try:
        from .lanes import interface

        return interface().mismatch
    except (ImportError, OSError, jax.errors.JaxRuntimeError) as error:
        return f"{type(error).__name__}: {error}"


@functools.cache
def _is_available() -> bool:
    obstacle = _obstacle()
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


def uses_primitives() -> bool:
    """Whether gordax's own can be bound. If not, `is_enabled` tells a CPU's user why."""
    return has_primitives() or (default_platform() == "cpu" and is_enabled())
