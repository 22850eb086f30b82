"""Running one measurement in a process of its own, with limits on time and memory."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVarTuple

import psutil

Json = bool | int | float | str | None | list["Json"] | dict[str, "Json"]
Record = dict[str, Json]
Arguments = TypeVarTuple("Arguments")
Task = Callable[[*Arguments], Iterable[Record]]

# Children fork from a server that has imported JAX, and has not started a backend.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["gordax"])
_POLL_SECONDS = 0.2
_WORK_SECONDS = 0.2
_IDLE_SECONDS = 20
"""A process hangs if it does not do that much work in this long."""


def records(
    task: Task[*Arguments],
    *arguments: *Arguments,
    seconds: float,
    each: bool = False,
    megabytes: float = float("inf"),
    environment: Mapping[str, str] | None = None,
) -> Iterator[Record]:
    """What the generator `task(*arguments)` yields, each with the peak `megabytes`.

    If the task does not finish, the last record's `status` says why. `seconds` is the
    longest wait for the whole task, or for `each` record.
    With an `environment`, the process starts afresh,
    since libraries read their variables when they are loaded.
    """
    context = _CONTEXT
    if environment is not None:
        context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(writer, task, arguments))
    before = dict(os.environ)
    os.environ.update(environment or {})
    process.start()
    if environment is not None:
        os.environ.clear()
        os.environ.update(before)
    writer.close()
    try:
        yield from _watch(process, reader, seconds, each, megabytes)
    finally:
        process.kill()
        process.join()


def merged(task: Task[*Arguments], *arguments: *Arguments, **limits: float) -> Record:
    """All the `records` of a task as one, in which later values win."""
    whole = {}
    for record in records(task, *arguments, **limits):
        whole.update(record)
    return whole


def _watch(
    process: BaseProcess, reader: Connection, seconds: float, each: bool, limit: float
) -> Iterator[Record]:
    peak = 0.0
    worked = 0.0
    worked_at = time.monotonic()
    deadline = worked_at + seconds
    while True:
        try:
            if reader.poll(_POLL_SECONDS):
                record = reader.recv()
                if record is None:
                    return
                yield record
                deadline = time.monotonic() + seconds if each else deadline
                continue
            child = psutil.Process(process.pid)
            now = time.monotonic()
            peak = max(peak, child.memory_info().rss / 1e6)
            work = child.cpu_times().user
            if work > worked + _WORK_SECONDS or child.status() == psutil.STATUS_STOPPED:
                worked = work
                worked_at = now
        except psutil.NoSuchProcess:
            continue
        except EOFError:
            process.join()
            yield dict(status="crashed", note=f"exit code {process.exitcode}")
            return
        if peak > limit:
            status = "memory_limit"
        elif now > deadline:
            status = "time_limit"
        elif now > worked_at + _IDLE_SECONDS:
            status = "hung"
        else:
            continue
        yield dict(status=status, megabytes=peak)
        return


def _serve(
    writer: Connection, task: Task[*Arguments], arguments: tuple[*Arguments]
) -> None:
    try:
        for record in task(*arguments):
            writer.send(record | dict(megabytes=peak_megabytes()))
    except Exception as error:
        note = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        writer.send(dict(status="error", note=note, megabytes=peak_megabytes()))
    writer.send(None)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
