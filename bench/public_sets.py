"""gordax beside Clarabel and QICS on the public test sets.

    python -m bench.public_sets DATA [--sets netlib cblib] [--files afiro 'q*']

DATA has a folder for each set, with the files and a `reference.csv`. Each solve has its
own process, and its limit covers reading and compiling too. Results are appended to
`results.jsonl`, and a later run does only what is missing there, or what `--redo` says.
"""

import argparse
import importlib.util
import json
from concurrent.futures import ThreadPoolExecutor, as_completed
from fnmatch import fnmatch
from pathlib import Path

from . import isolated
from .isolated import Record
from .public_score import SETS, Instance, draw_profile, instances, judge, summary
from .public_solvers import MEMORY_MEGABYTES, SOLVERS
from .timing import machine

_FINAL = ("skipped", "time_limit", "memory_limit")


def main() -> None:
    options = _parser().parse_args()
    log = options.out / "results.jsonl"
    options.out.mkdir(parents=True, exist_ok=True)
    lines = log.read_text().splitlines() if log.exists() else []
    done = {(r["set"], r["name"], r["solver"]): r for r in map(json.loads, lines)}
    wanted = _selection(options)
    pending = [
        run for key, run in wanted.items() if _is_due(done.get(key), options.redo)
    ]
    pool = ThreadPoolExecutor(options.jobs)
    try:
        futures = [pool.submit(_solve, *run, options.seconds) for run in pending]
        for future in as_completed(futures):
            record = future.result()
            done[record["set"], record["name"], record["solver"]] = record
            with open(log, "a") as file:
                print(json.dumps(record), file=file)
            print(_line(record), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    records = [done[key] for key in wanted]
    report = f"{summary(records)}\n\nMeasured on {machine()}.\n"
    print(f"\n{report}")
    (options.out / "summary.md").write_text(report)
    draw_profile(records, options.out / "profile.png")
    print(f"results.jsonl, summary.md and profile.png are in {options.out}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", type=Path, metavar="DATA")
    add("--sets", nargs="+", choices=SETS, default=SETS)
    add("--files", nargs="+", default=["*"], help="names, or patterns of names")
    add(
        "--solvers",
        nargs="+",
        choices=SOLVERS,
        default=[name for name in SOLVERS if name != "gordan"],
    )
    add("--seconds", type=float, default=120, help="the limit for each solve")
    add("--jobs", type=int, default=1, help="solves at a time; more than 1 skews times")
    add("--out", type=Path, default=Path("build/public_sets"), metavar="DIR")
    add("--redo", choices=("all", "unsolved"), help="run these again")
    return parser


def _selection(options: argparse.Namespace) -> dict[tuple, tuple[Instance, str]]:
    is_installed = importlib.util.find_spec
    solvers = [
        name for name in options.solvers if name == "gordan" or is_installed(name)
    ]
    sets = [n for n in options.sets if (options.data / n / "reference.csv").exists()]
    for name in [*options.solvers, *options.sets]:
        if name not in solvers + sets:
            print(f"Skipping {name}, which was not found.")
    wanted = {
        (name, instance.name, solver): (instance, solver)
        for name in sets
        for instance in instances(options.data, name)
        if any(fnmatch(instance.name, pattern) for pattern in options.files)
        for solver in solvers
        if solver in ("gordax", "gordan", "qics" if name == "qrep" else "clarabel")
    }
    if not wanted:
        raise SystemExit("No file and solver match.")
    return wanted


def _is_due(record: Record | None, redo: str | None) -> bool:
    if record is None or redo == "all":
        return True
    return redo == "unsolved" and record["verdict"] != "solved"


def _solve(instance: Instance, solver: str, seconds: float) -> Record:
    """The run with the first settings that solve the file, or else with the defaults."""
    task, choices = SOLVERS[solver]
    label = dict(set=instance.set, name=instance.name, solver=solver, limit=seconds)
    runs = []
    for settings in choices:
        # Twice the target, so that a solve which misses it is measured and not lost.
        limits: Record = dict(seconds=seconds, megabytes=2 * MEMORY_MEGABYTES)
        record = isolated.merged(task, instance.path, settings, **limits)
        if runs:
            record["note"] = (
                f"first settings: {runs[0]['status']}, {runs[0].get('steps')} steps"
            )
        runs.append(label | record | judge(instance, record) | dict(settings=settings))
        if runs[-1]["verdict"] == "solved":
            return runs[-1]
        if record["status"] in _FINAL or not instance.trustworthy:
            break
    return runs[0]


def _line(record: Record) -> str:
    def shown(key: str, style: str) -> str:
        return "-" if record.get(key) is None else format(record[key], style)

    return (
        f"{record['set'] + '/' + record['name']:34} {record['solver']:8} "
        f"{record['verdict']:8} {record['status']:12} {shown('steps', 'd'):>4} steps  "
        f"error {shown('error', '.1e'):>7} {shown('seconds', '.3f'):>8} s  "
        f"compile {shown('compile_seconds', '.1f'):>5} s "
        f"{shown('megabytes', '.0f'):>5} MB  {record.get('note', '')}"
    ).rstrip()


if __name__ == "__main__":
    main()
