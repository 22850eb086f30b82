"""A solve in a worker thread, with its progress shown, a time limit and Ctrl-C."""

import dataclasses
import functools
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType

import jax

import gordax as gx

_QUIET_SECONDS = 2.0
"""No progress is shown for so long."""
_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 2.0
"""After that it is shown this often, on a terminal and in a log."""
_PATIENCE_SECONDS = 5.0
"""A solve that cannot take longer than this need not be interruptible."""
_compiled_at = 0.0


@dataclasses.dataclass
class Run:
    """How a solve went. It has no `solution` if it was abandoned."""

    solution: gx.Solution | None = None
    stopped_by: str | None = None
    seconds: float = 0.0
    compile_seconds: float = 0.0


def needs_watching(problem: gx.Problem, steps: int, time_limit: float) -> bool:
    """Whether `steps` dense factorisations might outlast the limit, or our patience.

    Watching calls the host, and JAX keeps no such program between runs.
    """
    sides = (problem.c, problem.b, problem.h)
    order = sum(side.size for side in sides if side is not None)
    seconds = steps * (2e-4 + order**3 / 3 / 2e10)
    return seconds > min(time_limit, _PATIENCE_SECONDS)


class Watcher:
    """Runs one solve. It is also that solve's `callback`."""

    def __init__(self, time_limit: float, show: bool):
        self._time_limit = time_limit
        self._show = show
        self._run = Run()
        self._interrupts = 0
        self._began = time.perf_counter()
        self._shown_at = self._began
        self._solving_since = self._began
        self._latest: tuple[int, gx.Progress] | None = None
        self._error: BaseException | None = None
        self._line = ""

    def __call__(self, step: int, progress: gx.Progress) -> bool:
        if self._latest is None:
            self._solving_since = max(self._began, _compiled_at)
        self._latest = step, progress
        if self._interrupts:
            self._run.stopped_by = "interrupt"
        elif time.perf_counter() - self._solving_since >= self._time_limit:
            self._run.stopped_by = "time_limit"
        return self._run.stopped_by is not None

    def run(self, solve: Callable[[], gx.Solution]) -> Run:
        """Wait for `solve`. After Ctrl-C, wait only if it has a point to give."""
        _listen_to_compiler()
        worker = threading.Thread(target=self._work, args=(solve,), daemon=True)
        previous = signal.signal(signal.SIGINT, self._count_interrupt)
        try:
            worker.start()
            while worker.is_alive() and not self._is_abandoned():
                worker.join(0.05)
                self._report()
        finally:
            signal.signal(signal.SIGINT, previous)
        if self._line and sys.stderr.isatty():
            print("\r" + " " * len(self._line), end="\r", file=sys.stderr, flush=True)
        if worker.is_alive():
            return Run(stopped_by="interrupt")
        if self._error is not None:
            raise self._error
        return self._run

    def _is_abandoned(self) -> bool:
        has_point = self._latest is not None
        return self._interrupts >= (2 if has_point else 1)

    def _work(self, solve: Callable[[], gx.Solution]) -> None:
        try:
            self._run.solution = jax.device_get(solve())
        except BaseException as error:
            self._error = error
        if self._latest is None:
            self._solving_since = max(self._began, _compiled_at)
        self._run.compile_seconds = self._solving_since - self._began
        self._run.seconds = time.perf_counter() - self._solving_since

    def _count_interrupt(self, _signal: int, _frame: FrameType | None) -> None:
        self._interrupts += 1
        self._shown_at = -math.inf

    def _report(self) -> None:
        """Rewrite one line on a terminal; in a log, add a line now and then."""
        now = time.perf_counter()
        terminal = sys.stderr.isatty()
        pause = _QUIET_SECONDS
        if self._line:
            pause = _TERMINAL_SECONDS if terminal else _LOG_SECONDS
        if not self._show or now - self._shown_at < pause:
            return
        if self._latest is None:
            line = "compiling"
        elif self._interrupts:
            line = "stopping after this step; Ctrl-C again quits without a result"
        else:
            step, progress = self._latest
            residual = max(
                float(progress.primal_residual), float(progress.dual_residual)
            )
            line = (
                f"{now - self._solving_since:.0f} s, step {step}: objective "
                f"{progress.objective:.8g}, gap {progress.gap:.1e}, residual {residual:.1e}"
            )
        if terminal:
            padded = line.ljust(len(self._line))
            print("\r" + padded, end="", file=sys.stderr, flush=True)
        elif line != self._line:
            print(line, file=sys.stderr, flush=True)
        self._line = line
        self._shown_at = now


@functools.cache
def _listen_to_compiler() -> None:
    """Keep `_compiled_at` at the end of the latest compilation."""

    def note(event: str, duration_secs: float, **_: str | int) -> None:
        global _compiled_at
        if event.endswith("/backend_compile_duration"):
            _compiled_at = time.perf_counter()

    jax.monitoring.register_event_duration_secs_listener(note)
