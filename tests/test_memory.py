"""The limits on memory, on a made-up /proc and on this process."""

import sys

import pytest
from io_samples import load

from gordax.backend import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


@pytest.fixture
def system(tmp_path, monkeypatch):
    def make(group, root, kind, files):
        mount = f"30 20 0:9 {root} {tmp_path}/groups rw shared:4 - {kind} none rw"
        files = {f"groups/{name}": text for name, text in files.items()}
        files |= dict(cgroup=f"3:cpu:/other\n{group}", mountinfo=mount)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(memory, "_PROCESS", tmp_path)

    return make


@pytest.mark.parametrize(
    "group, root, kind, files",
    [
        ("0::/", "/", "cgroup2", {"memory.max": 10**8}),
        ("0::/a/b", "/", "cgroup2", {"a/memory.max": 10**8, "a/b/memory.max": "max"}),
        ("0::/a/b", "/", "cgroup2", {"a/memory.max": 10**9, "a/b/memory.max": 10**8}),
        ("4:memory:/a", "/", "cgroup", {"a/memory.limit_in_bytes": 10**8}),
        ("4:memory:/docker/a", "/docker/a", "cgroup", {"memory.limit_in_bytes": 10**8}),
    ],
)
def test_the_tightest_control_group_counts(system, group, root, kind, files):
    system(group, root, kind, files)
    memory.require(0.9e8, "This")
    with pytest.raises(MemoryError, match=r"This needs about 0.2 GB.*cgroup.* 0.1 GB"):
        memory.require(2e8, "This")


@pytest.mark.parametrize(
    "group, kind, limit, usage, prefix",
    [
        ("0::/a/b", "cgroup2", "max", "current", ""),
        ("4:memory:/a/b", "cgroup", "limit_in_bytes", "usage_in_bytes", "total_"),
    ],
)
def test_other_processes_count_but_caches_do_not(
    system, group, kind, limit, usage, prefix
):
    files = {
        f"a/memory.{limit}": 10**9,
        f"a/memory.{usage}": 9 * 10**8,
        "a/memory.stat": f"{prefix}active_file {10**8}\n{prefix}inactive_file {10**8}",
        f"a/b/memory.{limit}": 8 * 10**8,
        f"a/b/memory.{usage}": 10**8,
    }
    system(group, "/", kind, files)
    assert memory.fits(3e8)
    with pytest.raises(MemoryError, match=r"cgroup\) leaves 0.3 GB"):
        memory.require(3.1e8, "This")


def test_the_machine_counts_without_a_group(system):
    system("0::/", "/", "cgroup2", {"memory.max": "max"})
    with pytest.raises(MemoryError, match="the machine"):
        memory.require(1e16, "This")


@pytest.mark.parametrize("kind, option", [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_ulimit_counts_less_what_is_in_use(monkeypatch, kind, option):
    import resource

    with open("/proc/self/status") as status:
        key = "VmSize" if kind == "RLIMIT_AS" else "VmData"
        used = next(1024 * int(line.split()[1]) for line in status if key in line)
    limits = {getattr(resource, kind): used + 10**8}
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, unlimited), -1))
    memory.require(2e7, "This")
    with pytest.raises(MemoryError, match=f"ulimit {option}"):
        memory.require(2e8, "This")


def test_a_file_that_cannot_fit_is_not_read(system, tmp_path):
    system("0::/", "/", "cgroup2", {"memory.max": 10**8})
    text = "1\n1\n3000\n1\n" + "".join(f"1 1 {k} {k} 1\n" for k in range(1, 3001))
    with pytest.raises(MemoryError, match="Reading 4,501,501 variables and rows"):
        load(tmp_path, "a.dat-s", text)
