"""Compiled code that is kept between runs."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from .trust import exposed

MAX_BYTES = 256 * 2**20
_SUFFIXES = "-cache", "-lanes"
"""Those of XLA's code, and of the CPU back end's."""


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Use JAX's cache in the user's cache folder, unless they gave JAX another.

    A cache that cannot be used costs only time, so its failures are not reported.
    """
    folder = None
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    elif os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        given = jax.config.values["jax_compilation_cache_dir"]
        if given and "://" not in given:
            _secured(lambda: Path(given))
    elif folder := _secured(_own_folder):
        _trim(folder, MAX_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    with warnings.catch_warnings():
        show = warnings.showwarning

        def sift(message: Warning | str, *details: object) -> None:
            if "persistent compilation cache" not in str(message):
                show(message, *details)  # pyright: ignore[reportArgumentType]
            elif folder is not None:
                # JAX never replaces an entry, not even one that a crash cut short.
                _trim(folder, 0)

        warnings.showwarning = sift
        yield


def _own_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    # A relative path would depend on where the command runs; XDG says to ignore it.
    return (base if base.is_absolute() else Path.home() / ".cache") / "gordax"


def _secured(locate: Callable[[], Path]) -> Path | None:
    """Make the folder. Its entries run as code, so turn the cache off unless it is ours."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = locate().resolve()
        for path in (*reversed(folder.parents), folder):
            if not path.is_dir():
                path.mkdir(mode=0o700, exist_ok=True)
        if (place := exposed(folder)) is None:
            return folder
        cause = (
            f"another user can change {place}, so no compiled code is kept or loaded"
        )
        print("gordax: warning:", cause, file=sys.stderr)
    jax.config.update("jax_enable_compilation_cache", False)
    return None


def _trim(folder: Path, size: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with contextlib.suppress(OSError):
        paths = (path for end in _SUFFIXES for path in folder.glob(f"*{end}"))
        entries = [(path.stat(), path) for path in paths]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            size -= max(status.st_size, 1)
            if size < 0:
                path.unlink()
