"""From the arguments to an exit code."""

import argparse
import contextlib
import dataclasses
import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

import gordax as gx

from ..backend.platforms import float64_device
from ..io import FormatWarning
from ..model.explanation import Evidence, failure_message
from . import outputs, report
from .arguments import parser
from .cache import compilation_cache
from .result import PROVEN, Result, result_of
from .watch import Run, Watcher, needs_watching

ANSWER = 0
NO_ANSWER = 1
BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_default_device", float64_device())
        with compilation_cache(not options.no_cache):
            if options.command == "solve":
                return _solve(options)
            from .demo import demo  # Optax is slow to import.

            return ANSWER if demo() else NO_ANSWER
    except KeyboardInterrupt:
        return _fail("interrupted", NO_ANSWER)
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        return _fail(f"{place}{error.strerror or error}")
    except (ValueError, NotImplementedError) as error:
        return _fail(str(error))
    except MemoryError as error:
        return _fail(str(error) or "out of memory")
    except jax.errors.JaxRuntimeError as error:
        # An error on the host arrives inside XLA's, as the end of a traceback.
        cause = str(error).strip().splitlines()[-1]
        return _fail(cause, BAD_INPUT if "memory" in cause.lower() else NO_ANSWER)


def _solve(options: argparse.Namespace) -> int:
    outputs.check(options.file, options.output, options.plot)
    problem = _read(options.file, options.relax, options.encoding)
    run = _run(problem, options)
    result = _explained(problem, run, options)
    if options.json:
        _show(report.as_json(result))
    else:
        explanation = f"\n{result['explanation']}\n" if "explanation" in result else ""
        _show(report.as_summary(result, options.all) + explanation)
    if run.solution is None:
        # The compiler cannot be interrupted, and an orderly exit would wait for it.
        os._exit(NO_ANSWER)
    if result["status"] == "invalid_input":
        return _fail(f"{options.file}: {result['message']}")
    if options.output is not None:
        outputs.write_solution(result, options.output)
    if options.plot is not None:
        outputs.write_plot(run.solution, options.plot)
    return ANSWER if result["status"] in PROVEN else NO_ANSWER


def _explained(problem: gx.Problem, run: Run, options: argparse.Namespace) -> Result:
    """The result, with all that can be said of its status."""
    result = result_of(problem, run)
    if run.solution is not None and result["status"] == "invalid_input":
        result["message"] = failure_message(run.solution.status, Evidence(problem))
    if run.solution is not None and options.explain:
        result["explanation"] = str(gx.diagnose(problem, run.solution))
    if isinstance(options.solver, gx.Method) and result["status"] == "inaccurate":
        result["message"] += (
            " The problem may also be infeasible or unbounded, or lack an interior:"
            " the default, --solver PredictorCorrector, handles all three."
        )
    return result


def _read(name: str, relax: bool, encoding: str | None) -> gx.Problem:
    """Read a file, with a line on standard error for each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FormatWarning)
        problem = gx.read(name, relax=relax, encoding=encoding)
    for warning in caught:
        print("gordax: warning:", warning.message, file=sys.stderr)
    return problem


def _run(problem: gx.Problem, options: argparse.Namespace) -> Run:
    solver = options.solver or gx.PredictorCorrector()
    steps = options.max_steps
    if isinstance(solver, gx.Method):
        solver = dataclasses.replace(solver, finish=not options.no_finish)
    if steps is None:
        steps = solver.step_limit(problem)
    watcher = Watcher(options.time_limit, show=not (options.quiet or options.verbose))
    is_watched = options.verbose or needs_watching(problem, steps, options.time_limit)

    @jax.jit
    def solve(problem: gx.Problem) -> gx.Solution:
        return gx.solve(
            problem,
            solver,
            gap=options.gap,
            rtol=options.rtol,
            atol=options.atol,
            max_steps=options.max_steps,
            throw=False,
            verbose=options.verbose,
            history=options.plot is not None,
            callback=watcher if is_watched else None,
            stats=isinstance(solver, gx.Method),
        )

    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        return watcher.run(lambda: solve(problem))


def _show(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except BrokenPipeError:
        # A reader such as `head` has had enough; Python would try again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, code: int = BAD_INPUT) -> int:
    print("gordax:", *message.splitlines(), file=sys.stderr)
    return code
