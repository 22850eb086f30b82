"""What the command line accepts."""

import argparse
import contextlib
import importlib.metadata
import inspect
import math
import re
from collections.abc import Callable
from typing import NoReturn

import gordax as gx

_SOLVE = "solve an MPS, QPS, LP, SDPA or CBF file, in float64"
_DEMO = "solve a batch and train a layer; needs no file"
_EXIT_CODES = (
    "Exit code: 0 for a proven answer (optimal, infeasible or unbounded), 1 for none, "
    "2 for bad input."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="gordax", description=gx.__doc__)
    top.add_argument("--version", action="version", version=f"gordax {_version()}")
    commands = top.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve", help=_SOLVE, description=_sentence(_SOLVE), epilog=_EXIT_CODES
    )
    _add_solve_options(solve)
    demo = commands.add_parser("demo", help=_DEMO, description=_sentence(_DEMO))
    for command in (solve, demo):
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code between runs"
        )
    return top


def _sentence(phrase: str) -> str:
    return f"{phrase[0].upper()}{phrase[1:]}."


def _add_solve_options(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument
    add("file", metavar="FILE", help="the problem, compressed or not")
    add("--relax", action="store_true", help="treat integer variables as continuous")
    add(
        "--encoding",
        metavar="NAME",
        help="the file's encoding, such as cp932; detected by default",
    )

    add = solve.add_argument_group("method").add_argument
    add("--solver", type=_solver, metavar="NAME", help=", ".join(solvers()))
    add(
        "--no-finish",
        action="store_true",
        help="report what that solver reaches alone, with no help from the default one",
    )
    add(
        "--gap",
        type=_positive,
        metavar="E",
        help="return a strictly feasible pair with this duality gap",
    )
    add("--rtol", type=_tolerance, metavar="E", help="relative tolerance (1e-8)")
    add("--atol", type=_tolerance, metavar="E", help="absolute tolerance (as --rtol)")
    add("--max-steps", type=_count, metavar="N", help="step limit")
    add(
        "--time-limit",
        type=_positive,
        default=math.inf,
        metavar="SECONDS",
        help="stop at the best point after this long; reading and compiling do not count",
    )

    add = solve.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the whole result as JSON")
    add("--explain", action="store_true", help="diagnose the problem and its status")
    add("--all", action="store_true", help="list every variable and row")
    add(
        "-o",
        "--output",
        "--solution",
        metavar="FILE",
        help="write the solution: as .json, as .csv, or else a name and a value a line",
    )
    add("--plot", metavar="FILE", help="draw the convergence, as .png, .svg or .pdf")
    add("-v", "--verbose", action="store_true", help="print a row for each step")
    add("-q", "--quiet", action="store_true", help="show no progress")


def solvers() -> dict[str, type[gx.Solver]]:
    """Every public method, by its name."""
    kinds = inspect.getmembers(gx, inspect.isclass)
    concrete = ((name, kind) for name, kind in kinds if not inspect.isabstract(kind))
    return {name: kind for name, kind in concrete if issubclass(kind, gx.Solver)}


def _solver(text: str) -> gx.Solver:
    for name, kind in solvers().items():
        if name.lower() == re.sub(r"[-_ ]", "", text.lower()):
            return kind()  # pyright: ignore[reportAbstractUsage]
    raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(solvers())}")


def _tolerance(text: str) -> float:
    return _number(text, "from 0 to below 1", lambda v: 0 <= v < 1)


def _positive(text: str) -> float:
    return _number(text, "a positive number", lambda v: 0 < v < math.inf)


def _count(text: str) -> int:
    wanted = f"a whole number below {2**24:,}"
    return int(_number(text, wanted, lambda v: 0 <= v < 2**24 and v.is_integer()))


def _number(text: str, wanted: str, is_valid: Callable[[float], bool]) -> float:
    with contextlib.suppress(ValueError):
        value = float(text)
        if is_valid(value):
            return value
    raise argparse.ArgumentTypeError(f"must be {wanted}, but is {text!r}")


def _version() -> str:
    try:
        return importlib.metadata.version("gordax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
