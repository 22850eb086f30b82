"""Compiled code that is kept between runs, in a folder that no other user can change."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import jax
import platformdirs

from .ownership import exposed_path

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
        _turn_off()
    elif os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        _check_jax_folder()
    else:
        folder = _use_default_folder()
    with _without_cache_warnings(folder):
        yield


def _turn_off() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _check_jax_folder() -> None:
    location = jax.config.values["jax_compilation_cache_dir"]
    is_local = location and "://" not in location
    if is_local and not _make_private(Path(location)):
        _turn_off()


def _use_default_folder() -> Path | None:
    """The folder that JAX now uses, if there is one."""
    try:
        folder = platformdirs.user_cache_path("gordax", appauthor=False)
    except RuntimeError:  # The user has no home.
        folder = None
    if folder is None or not folder.is_absolute() or not _make_private(folder):
        _turn_off()
        return None
    folder = folder.resolve()
    _trim(folder, MAX_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


def _make_private(folder: Path) -> bool:
    """Make the folder, and say whether it is ours alone. Its entries run as code."""
    try:
        folder = folder.resolve()
        for path in (*reversed(folder.parents), folder):
            if not path.is_dir():
                path.mkdir(mode=0o700, exist_ok=True)
        exposed = exposed_path(folder)
    except (OSError, RuntimeError):
        return False
    if exposed is not None:
        cause = f"gordax: warning: another user can change {exposed}"
        print(f"{cause}, so no compiled code is kept or loaded", file=sys.stderr)
    return exposed is None


@contextlib.contextmanager
def _without_cache_warnings(folder: Path | None) -> Iterator[None]:
    """Where JAX would warn about its cache, empty the folder instead.

    JAX never replaces an entry, not even one that a crash cut short.
    """
    show = warnings.showwarning

    def sift(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, category, filename, lineno, file, line)
        elif folder is not None:
            _trim(folder, 0)

    with warnings.catch_warnings():
        warnings.showwarning = sift
        yield


def _trim(folder: Path, size: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with contextlib.suppress(OSError):
        paths = (path for end in _SUFFIXES for path in folder.glob(f"*{end}"))
        entries = [(path.stat(), path) for path in paths]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            size -= max(status.st_size, 1)
            if size < 0:
                path.unlink()
