"""Compiled code that is kept between runs."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

MAX_BYTES = 256 * 2**20


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Use JAX's cache in the user's cache folder, unless they gave JAX another.

    A cache that cannot be used costs only time, so its failures are not reported.
    """
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    if not enabled or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        yield
        return
    folder = None
    with contextlib.suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        Path(base, "gordax").mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(base, "gordax")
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


def _trim(folder: Path, size: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            size -= max(status.st_size, 1)
            if size < 0:
                path.unlink()
