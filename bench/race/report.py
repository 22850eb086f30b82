"""The race as Markdown and as a chart."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..isolated import Record
from ..timing import table
from .families import FAMILIES, MAIN
from .heat import MISSES_ALLOWED

_TASKS = dict(solve="Solve", gradient="Solve and gradient")
_NAMES = {"moreau-auto": "Moreau auto", "moreau-ipm": "Moreau ipm", "piqp": "PIQP"}


def name(record: Record) -> str:
    solver = str(_NAMES.get(record["solver"], record["solver"]))
    return solver + ("" if record["setting"] == "default" else f", {record['setting']}")


def markdown(records: Sequence[Record]) -> str:
    machines = "; ".join(dict.fromkeys(record["machine"] for record in records))
    parts = [
        *(part for task in _TASKS for part in _times(records, task)),
        "### First call, in seconds: solve / solve and gradient",
        _first_calls(records),
        *_tenfold(records),
        "### Accuracy",
        _accuracy(records),
        "Each solver runs "
        "at the loosest of eight tolerances at which its objective and feasibility are "
        f"within 1e-6 of Clarabel's (float32: 1e-3) for {1 - MISSES_ALLOWED:.0%} of "
        "members; a time in brackets missed that, and does not count. A gain is the "
        "best peer's median time over gordax's. The "
        "gradient's error is the median against Clarabel's finite differences; "
        "it is shown, but disqualifies nobody.",
        f"Measured on {machines}.",
    ]
    return "\n\n".join(parts) + "\n"


def draw_chart(records: Sequence[Record], path: Path) -> None:
    """The time of a solve with its gradient, for each solver at default settings."""
    from matplotlib.figure import Figure

    families = [f for f in MAIN if _best(records, "gradient", family=f)]
    groups = dict(
        gordax=["gordax"],
        Moreau=["moreau-auto", "moreau-ipm"],
        qpax=["qpax"],
        diffcp=["diffcp"],
    )
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.add_subplot()
    colours = ("#0b6fa4", "#e69f00", "#8c8c8c", "#cfcfcf")
    for place, (label, solvers) in enumerate(groups.items()):
        runs = [record for record in records if record["solver"] in solvers]
        runs = [record for record in runs if record["setting"] == "default"]
        best = [_best(runs, "gradient", family=family) for family in families]
        bars = {
            k + 0.21 * (place - 1.5): r["gradient"] for k, r in enumerate(best) if r
        }
        if bars:
            drawn = axes.bar(
                list(bars), list(bars.values()), 0.2, color=colours[place], label=label
            )
            axes.bar_label(drawn, list(map(_figure, bars.values())), fontsize=6.5)
    titles = [FAMILIES[family].title.replace(", ", "\n") for family in families]
    axes.set_xticks(range(len(families)), titles)
    axes.set(yscale="log", ylabel="µs a problem; lower is better")
    axes.set_title(
        "Solve and gradient in a batch, at default settings, float64 to 1e-6"
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=140)


def _best(records: Sequence[Record], task: str, **wanted: str) -> Record | None:
    """The fastest accurate record that matches."""
    accurate = [r for r in _matching(records, task, **wanted) if r["accurate"]]
    return min(accurate, key=lambda record: record[task], default=None)


def _matching(records: Sequence[Record], task: str, **wanted: str) -> list[Record]:
    return [r for r in records if task in r and wanted.items() <= r.items()]


def _times(records: Sequence[Record], task: str) -> Iterator[str]:
    timed = _matching(records, task)
    columns = {name(r): dict(solver=r["solver"], setting=r["setting"]) for r in timed}
    settings = dict.fromkeys(r["setting"] for r in timed if r["solver"] == "gordax")
    gains = {setting: _gains(timed, task, setting) for setting in settings}
    rows = []
    for key, family in FAMILIES.items():
        runs = _matching(timed, task, family=key)
        if runs:
            batch = max(r["members"] for r in runs) if family.mode == "batch" else 1
            times = (_cell(runs, task, **v) for v in columns.values())
            ratios = (
                f"{gain[key]:.2f}" if key in gain else "" for gain in gains.values()
            )
            rows.append([family.title, batch, *times, *ratios])
    yield f"### {_TASKS[task]}, in µs a problem"
    yield table(["Family", "Batch", *columns, *(f"Gain, {v}" for v in gains)], rows)
    for setting, gain in gains.items():
        yield from _verdict(setting, gain)


def _gains(records: Sequence[Record], task: str, setting: str) -> dict[str, float]:
    """For each family, the best peer's time over that of gordax with this setting."""
    peers = [record for record in records if record["solver"] != "gordax"]
    gains = {}
    for key in FAMILIES:
        rival = _best(peers, task, family=key)
        ours = _best(records, task, family=key, solver="gordax", setting=setting)
        if rival and ours:
            gains[key] = rival[task] / ours[task]
    return gains


def _verdict(setting: str, gains: dict[str, float]) -> Iterator[str]:
    main = [value for key, value in gains.items() if key in MAIN]
    if main:
        yield (
            f"With the setting {setting}, gordax is fastest in "
            f"{sum(v > 1 for v in main)} of "
            f"{len(main)} main families. In the geometric mean it is "
            f"{np.exp(np.mean(np.log(main))):.2f} times as fast as the best peer."
        )


def _cell(records: Sequence[Record], task: str, **wanted: str) -> str:
    if best := _best(records, task, **wanted):
        return _figure(best[task])
    times = [record[task] for record in _matching(records, task, **wanted)]
    return f"({_figure(min(times))})" if times else ""


def _first_calls(records: Sequence[Record]) -> str:
    cells: dict[str, dict[str, str]] = {}
    for record in _matching(records, "first_solve"):
        times = (record.get(f"first_{task}") for task in _TASKS)
        cell = " / ".join(f"{seconds:.1f}" for seconds in times if seconds is not None)
        cells.setdefault(record["family"], {}).setdefault(name(record), cell)
    columns = list(dict.fromkeys(key for row in cells.values() for key in row))
    rows = (
        [family.title, *(cells[key].get(column, "") for column in columns)]
        for key, family in FAMILIES.items()
        if key in cells
    )
    return table(["Family", *columns], rows)


def _tenfold(records: Sequence[Record]) -> Iterator[str]:
    labels = dict(
        time=("time, ms", 1e-3),
        inputs=("inputs, MB a device", 1e-6),
        working=("other memory but outputs, MB a device", 1e-6),
    )
    for record in _matching(records, "tenfold"):
        rows = []
        batch = record["members"]
        for task, (small, large) in record["tenfold"].items():
            for key, (label, unit) in labels.items():
                sizes = (_figure(unit * figures[key]) for figures in (small, large))
                ratio = large[key] / small[key]
                rows.append([f"{_TASKS[task]}: {label}", *sizes, f"{ratio:.1f}"])
        yield f"### Ten times the batch: {FAMILIES[record['family']].title}"
        yield table(["", f"Batch {batch}", f"Batch {10 * batch}", "Ratio"], rows)


def _accuracy(records: Sequence[Record]) -> str:
    def shown(record: Record, key: str, style: str) -> str:
        return "" if record.get(key) is None else format(record[key], style)

    rows = [
        [
            family.title,
            name(r) + f" ({r['variant']})" * bool(r["variant"]),
            shown(r, "tolerance", ".0e"),
            f"{r['misses']} of {r['members']}" if "misses" in r else r["note"],
            shown(r, "steps", ".1f"),
            shown(r, "gradient_error", ".0e"),
        ]
        for key, family in FAMILIES.items()
        for r in records
        if r["family"] == key
    ]
    header = ["Family", "Solver", "Tolerance", "Misses", "Steps", "Gradient error"]
    return table(header, rows)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
