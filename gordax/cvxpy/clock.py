"""A time limit, as the callback of a solve."""

import contextlib
import math
import numbers
import time
from collections.abc import Iterator

import gordax as gx

from .options import Callback, Option


class _Clock:
    """A time limit. It starts at a run's first point, so compilation does not count."""

    limit: float = math.inf
    callback: Callback | None = None
    start: float | None = None

    def __call__(self, step: int, progress: gx.Progress) -> bool:
        if self.start is None:
            self.start = time.perf_counter()
        stop = self.callback is not None and self.callback(step, progress)
        return bool(stop) or time.perf_counter() - self.start >= self.limit


# A new callback is a new compilation, so clocks are used again. Threads get one each.
_IDLE: list[_Clock] = []


@contextlib.contextmanager
def watching(limit: Option, callback: Callback | None) -> Iterator[Callback | None]:
    """One callback for a limit in seconds and the user's own, if there is either."""
    limit = math.inf if limit is None else limit
    if not isinstance(limit, numbers.Real) or not float(limit) >= 0:
        raise ValueError(f"time_limit must be a number from 0 up, but is {limit!r}.")
    if limit == math.inf and callback is None:
        yield None
        return
    try:
        clock = _IDLE.pop()
    except IndexError:
        clock = _Clock()
    clock.limit = float(limit)
    clock.callback = callback
    clock.start = None
    try:
        yield clock
    finally:
        clock.callback = None
        _IDLE.append(clock)
