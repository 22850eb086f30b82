"""Clocks and tables for every benchmark."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax

Result = TypeVar("Result")
Cell = str | int | float


class Timing(NamedTuple, Generic[Result]):
    result: Result
    first: float
    """Seconds of the first call, with any compilation."""
    median: float
    """Seconds of a later call."""


def measure(function: Callable[[], Result], budget: float = 1.0) -> Timing[Result]:
    """Call once to compile, then at least three times, for about `budget` seconds."""

    def once() -> tuple[Result, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        return result, time.perf_counter() - start

    result, first = once()
    times = [once()[1]]
    while sum(times) < budget or len(times) < 3:
        times.append(once()[1])
    return Timing(result, first, statistics.median(times))


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(map(_line, lines))


def print_row(cells: Sequence[Cell]) -> None:
    """One more row of a table that is printed as it grows."""
    print(_line(cells), flush=True)


def _line(cells: Sequence[Cell]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def machine() -> str:
    """What the figures were measured on."""
    device = jax.devices()[0]
    return (
        f"{os.cpu_count()} {platform.machine()} cores, {jax.device_count()} "
        f"{device.device_kind} device(s), jax {jax.__version__}"
    )
