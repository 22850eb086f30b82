"""Compiled code that is kept between runs, in a folder that no other user can change."""

import contextlib
import os
import stat
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

MAX_BYTES = 256 * 2**20
_ROOT = 0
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
        if (place := _exposed(folder)) is None:
            return folder
        cause = f"gordax: warning: another user can change {place}"
        print(f"{cause}, so no compiled code is kept or loaded", file=sys.stderr)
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


def _exposed(folder: Path) -> Path | None:
    """The entry, folder or parent that another user may change, if there is one."""
    if sys.platform == "win32":  # Its modes say nothing about other users.
        return None
    folder = folder.resolve()
    for parent in folder.parents:
        status = parent.stat()
        # In a sticky folder, such as /tmp, none can replace what another has made.
        sticky = status.st_mode & stat.S_ISVTX
        if _is_foreign(status) or (_is_shared(status) and not sticky):
            return parent
    status = folder.stat()
    if _is_foreign(status) or _is_shared(status):
        return folder
    reachable = status.st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry in folder.iterdir():
        try:
            status = entry.lstat()
        except FileNotFoundError:  # Another run has trimmed it.
            continue
        linked = stat.S_ISLNK(status.st_mode)
        if linked or _is_foreign(status) or (reachable and _is_shared(status)):
            return entry
    return None


def _is_foreign(status: os.stat_result) -> bool:
    return status.st_uid not in (_ROOT, os.geteuid())


def _is_shared(status: os.stat_result) -> bool:
    by_all = status.st_mode & stat.S_IWOTH
    by_group = status.st_mode & stat.S_IWGRP
    return bool(by_all or (by_group and not _is_own_group(status.st_gid)))


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of that name, and let it write."""
    import grp
    import pwd

    try:
        user = pwd.getpwuid(os.geteuid()).pw_name
        group = grp.getgrgid(number)
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}
