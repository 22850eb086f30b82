"""The files of the public sets, what counts as solved, and the summary of a run."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .isolated import Record
from .timing import table

SETS = (
    "netlib",
    "netlib_infeasible",
    "maros_meszaros",
    "cblib",
    "sdplib",
    "qrep",
    "formats",
)
MAX_NONZEROS = 100_000
MAX_ROWS = 50_000
SHIFT_SECONDS = 1.0
_STATUSES = dict(primal_infeasible="infeasible", dual_infeasible="unbounded")
_RATIOS = np.geomspace(1, 1000, 400)


class Instance(NamedTuple):
    set: str
    name: str
    path: Path
    nonzeros: int
    status: str
    objective: float | None
    trustworthy: bool
    """Whether the reference is good enough to call an answer wrong."""


def instances(data: Path, name: str) -> list[Instance]:
    """The files of a set that are within the size limits, smallest first."""
    with open(data / name / "reference.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    listed = [
        Instance(
            name,
            row["name"],
            data / name / row["file"],
            int(row["nonzeros"]),
            _STATUSES.get(row["status"], row["status"]),
            float(row["objective"]) if row["objective"] else None,
            # Rounding to three digits alone can move a value by more than 1e-3.
            not re.search(r"unreliable|\b[123] digits", row["source_of_objective"]),
        )
        for row in rows
        if int(row["nonzeros"]) <= MAX_NONZEROS and int(row["rows"]) <= MAX_ROWS
    ]
    return sorted(listed, key=lambda instance: instance.nonzeros)


def judge(instance: Instance, record: Record) -> Record:
    """The objective's relative `error`, and a `verdict`: solved, unsolved or wrong."""
    status = record["status"]
    reference = instance.objective
    error = None
    if reference is not None and record.get("objective") is not None:
        error = abs(record["objective"] - reference) / max(1.0, abs(reference))
    tolerance = 1e-4 if instance.set == "sdplib" else 1e-5
    if status == instance.status:
        solved = error is None or error <= tolerance
        wrong = error is not None and instance.trustworthy and not error <= 1e-3
    else:
        # A problem may be infeasible on both sides, so those two claims do not clash.
        claimed = status in ("optimal", "infeasible", "unbounded")
        solved = False
        wrong = claimed and "optimal" in (status, instance.status)
    verdict = "solved" if solved else "wrong" if wrong else "unsolved"
    return dict(error=error, verdict=verdict)


def shifted_mean(seconds: Sequence[float]) -> float:
    """The geometric mean of the times plus a shift, less that shift."""
    logs = np.log(np.asarray(seconds) + SHIFT_SECONDS)
    return float(np.exp(logs.mean()) - SHIFT_SECONDS)


def summary(records: Sequence[Record]) -> str:
    """A table with a row for each set and solver, then the files not solved."""
    rows = []
    misses = []
    for name in SETS:
        runs = _by_solver([record for record in records if record["set"] == name])
        solved = [
            {r["name"] for r in by_solver if _solved(r)} for by_solver in runs.values()
        ]
        for solver, by_solver in runs.items():
            common = set.intersection(*solved)
            rows.append([name, solver, *_figures(by_solver, common)])
            if missed := [_miss(record) for record in by_solver if not _solved(record)]:
                misses.append(f"- {name}, {solver}: {', '.join(missed)}")
    header = [
        *("Set", "Solver", "Files", "Solved", "Wrong", "Skipped"),
        *("Mean s", "Mean s, solved by all", "Median compile s", "Peak MB"),
    ]
    legend = (
        f"Means are geometric with a shift of {SHIFT_SECONDS:g} s, and leave out "
        "compilation. The first charges the time limit for a file that is not solved."
    )
    return "\n".join([table(header, rows), "", legend, "", *misses])


def _profiles(records: Sequence[Record]) -> dict[str, np.ndarray]:
    """For each solver, the share of files solved within each ratio of the best time."""
    best: dict[str, float] = {}
    for record in filter(_solved, records):
        file = record["name"]
        best[file] = min(record["seconds"], best.get(file, np.inf))
    shares = {}
    for solver, runs in _by_solver(records).items():
        ratios = [r["seconds"] / best[r["name"]] for r in runs if _solved(r)]
        shares[solver] = np.searchsorted(np.sort(ratios), _RATIOS, side="right") / len(
            runs
        )
    return shares


def draw_profile(records: Sequence[Record], path: Path) -> None:
    """Each set's performance profile (Dolan and Moré, 2002), compilation apart."""
    from matplotlib.figure import Figure

    names = [name for name in SETS if any(r["set"] == name for r in records)]
    colours = {solver: f"C{k}" for k, solver in enumerate(_by_solver(records))}
    columns = min(len(names), 4)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.4 * columns, 3 * rows), layout="constrained")
    for place, name in enumerate(names, start=1):
        in_set = [record for record in records if record["set"] == name]
        axes = figure.add_subplot(rows, columns, place)
        for solver, share in _profiles(in_set).items():
            axes.step(_RATIOS, share, where="post", label=solver, color=colours[solver])
        axes.set(title=name, xscale="log", xlim=(1, 1000), ylim=(0, 1.02))
        axes.set(xlabel="time over the best solver's", ylabel="share solved")
        axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def _solved(record: Record) -> bool:
    return record["verdict"] == "solved"


def _by_solver(records: Sequence[Record]) -> dict[str, list[Record]]:
    solvers = dict.fromkeys(record["solver"] for record in records)
    return {name: [r for r in records if r["solver"] == name] for name in solvers}


def _figures(runs: Sequence[Record], common: set[str]) -> list[object]:
    charged = [r["seconds"] if _solved(r) else r["limit"] for r in runs]
    shared = [r["seconds"] for r in runs if r["name"] in common]
    compiles = [r["compile_seconds"] for r in runs if "compile_seconds" in r]
    return [
        len(runs),
        sum(map(_solved, runs)),
        sum(r["verdict"] == "wrong" for r in runs),
        sum(r["status"] == "skipped" for r in runs),
        f"{shifted_mean(charged):.3g}",
        f"{shifted_mean(shared):.3g}" if shared else "",
        f"{np.median(compiles):.1f}" if compiles else "",
        f"{max(r.get('megabytes', 0) for r in runs):.0f}",
    ]


def _miss(record: Record) -> str:
    error = "" if record["error"] is None else f", {record['error']:.0e}"
    wrong = "WRONG: " if record["verdict"] == "wrong" else ""
    return f"{record['name']} ({wrong}{record['status']}{error})"
