"""How much more memory this process may take, and what sets that limit."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")
# The files of a group's limit and its usage, and the prefix of its tree's statistics.
_CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}
_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
"""Caches, which count as usage, but which the kernel frees before it kills a process."""


class _Limit(NamedTuple):
    left: int
    source: str


def require(needed: float, what: str) -> None:
    """Refuse to ask for more bytes than there are, which may kill the process.

    Raises:
        MemoryError: With a sentence that starts with `what`, and names the limit.
    """
    least = min(_limits())
    if needed > least.left:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.1f} GB of memory, "
            f"but {least.source} leaves {max(least.left, 0) / 1e9:.1f} GB."
        )


def fits(needed: float) -> bool:
    return all(needed <= limit.left for limit in _limits())


def _limits() -> Iterator[_Limit]:
    used = psutil.Process().memory_info()
    yield _Limit(psutil.virtual_memory().total - used.rss, "the machine")
    if not psutil.LINUX:
        return
    for size, held in _cgroups():
        yield _Limit(size - max(held, used.rss), "the container's limit (cgroup)")
    for kind, held, source in (
        (psutil.RLIMIT_AS, used.vms, "ulimit -v"),
        (psutil.RLIMIT_DATA, used.data, "ulimit -d"),
    ):
        size, _ = psutil.Process().rlimit(kind)
        if size != psutil.RLIM_INFINITY:
            yield _Limit(size - held, source)


def _cgroups() -> Iterator[tuple[int, int]]:
    """The limit of this process's control groups and those above, and what each holds."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        place, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) not in groups:
            continue
        # A container may have only its own group mounted, in place of the whole tree.
        (root, mount) = place.split()[3:5]
        group = groups[kind]
        inner = (
            group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        )
        limit, usage, prefix = _CGROUP_FILES[kind]
        for level in (inner, *inner.parents):
            folder = Path(mount, level)
            if (size := _text(folder / limit).strip()).isdigit():
                yield int(size), _held(folder / usage, prefix)


def _held(usage: Path, prefix: str) -> int:
    """The bytes that all of a group's processes hold, less the caches."""
    if not (used := _text(usage).strip()).isdigit():
        return 0
    figures = dict(re.findall(r"(\w+) (\d+)", _text(usage.with_name("memory.stat"))))
    return int(used) - sum(int(figures.get(prefix + key, 0)) for key in _RECLAIMABLE)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
