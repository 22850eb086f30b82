"""A result as JSON, as a summary for people, and as a table of named values."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import gordax as gx

from ..model.snapshot import printable
from .watch import Run

Result = dict[str, Any]
PROVEN = ("optimal", "infeasible", "unbounded")
_SCALARS = ("objective", "gap", "primal_residual", "dual_residual")
_VECTORS = ("x", "y", "z", "s", "z_lb", "z_ub")
_STAGES = ("start", "method", "finish")
_SHOWN = 10
# Where a spreadsheet would start a formula. Some split cells at semicolons.
_FORMULA = re.compile(r"(?:^|(?<=;))(?=[\s\"]*[-+=@－＋＝＠])")
_MESSAGES = dict(
    optimal="The problem was solved.",
    infeasible="No point satisfies the constraints. The duals are a Farkas certificate.",
    unbounded="The objective improves without limit along the ray in x.",
    no_interior="No strictly feasible pair exists, so this is the solution to tolerance.",
    inaccurate="The solver stalled, and this is its best point. Try a larger --rtol.",
    max_steps="The step limit was reached, and this is the best point. Raise --max-steps.",
    time_limit="The time limit was reached, and this is the best point so far.",
    interrupt="The solve was interrupted, and this is the best point so far.",
    abandoned="The solve was interrupted before it could give a point.",
)


class _Entry(NamedTuple):
    kind: str
    name: str
    value: float | None
    dual: float | None


def result_of(problem: gx.Problem, run: Run) -> Result:
    """Plain values, with `None` for any that is not finite or has no meaning."""
    solution = run.solution
    stopped_by = run.stopped_by
    status = "max_steps" if solution is None else str(gx.status_name(solution.status))
    stopped_by = stopped_by if status == "max_steps" else None
    reason = "abandoned" if solution is None else stopped_by or status
    result: Result = dict(
        status=status,
        message=_MESSAGES.get(reason) or gx.Status[getattr(gx.Status, status)],
        stopped_by=stopped_by,
        steps=None if solution is None else int(solution.steps),
        stages=None if solution is None else _stages(solution.stats),
        seconds=run.seconds,
        compile_seconds=run.compile_seconds,
    )
    for name in (*_SCALARS, *_VECTORS):
        value = np.asarray(getattr(solution, name, np.nan), float)
        result[name] = np.where(np.isfinite(value), value.astype(object), None).tolist()  # pyright: ignore
    if status in ("infeasible", "unbounded"):
        result.update(dict.fromkeys(_SCALARS))
    return result | dict(names=_names(problem))


def _stages(stats: gx.Stats | None) -> Result | None:
    """Who took the steps, if the solver was not the default one."""
    if stats is None:
        return None
    counts = {name: int(getattr(stats, f"{name}_steps")) for name in _STAGES}
    return counts | dict(method_status=gx.status_name(stats.method_status))


def as_json(result: Result) -> str:
    return json.dumps(result, allow_nan=False) + "\n"


def as_csv(result: Result) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(_Entry._fields)
    for entry in _entries(result):
        writer.writerow(entry._replace(name=_FORMULA.sub("'", printable(entry.name))))
    return text.getvalue()


def as_values(result: Result) -> str:
    """The `.sol` format of many solvers: comments, then a name and a value a line."""
    pairs = zip(map(printable, result["names"]["columns"]), result["x"], strict=True)
    known = [key for key in ("status", "objective") if result[key] is not None]
    lines = [f"# {key} {result[key]}" for key in known]
    return "\n".join([*lines, *(f"{name} {value}" for name, value in pairs), ""])


def as_summary(result: Result, everything: bool) -> str:
    """The status and the main figures, then the entries that matter most."""
    names = result["names"]
    status = result["status"]
    kinds = dict(columns="variables", equalities="equalities", inequalities="cone rows")
    size = ", ".join(f"{kinds[key]} {len(names[key]):,}" for key in kinds)
    facts = dict(problem=f"{printable(names['problem'])} ({size})".lstrip())
    facts["status"] = status + ("" if status == "optimal" else f". {result['message']}")
    for key in _SCALARS:
        if result[key] is not None:
            style = ".10g" if key == "objective" else ".3g"
            facts[key.replace("_", " ")] = format(result[key], style)
    tables = []
    if result["x"] is not None:
        facts["steps"] = result["steps"]
        if stages := result["stages"]:
            facts["stages"] = ", ".join(f"{name} {stages[name]}" for name in _STAGES)
            facts["method status"] = stages["method_status"]
        solving = result["seconds"]
        compiling = result["compile_seconds"]
        facts["seconds"] = f"{solving:.3f}, after {compiling:.1f} to compile"
        tables = _tables(result, everything)
    return "\n".join([*(f"{key:16}{text}" for key, text in facts.items()), *tables, ""])


def _tables(result: Result, everything: bool) -> Iterator[str]:
    status = result["status"]
    entries = list(_entries(result))
    variables = [entry for entry in entries if entry.kind == "variable"]
    rows = entries[len(variables) :]
    if status == "infeasible":
        yield from _table("in conflict", rows + variables, ["dual"], everything)
    elif status == "unbounded":
        yield from _table("ray", variables, ["value"], everything)
    else:
        yield from _table("variable", variables, ["value", "dual"], everything)
        yield from _table("row", rows, ["dual", "value"], everything)


def _table(
    title: str, entries: list[_Entry], fields: list[str], everything: bool
) -> Iterator[str]:
    """The entries in the file's order; unless `everything`, only the largest."""
    if not entries:
        return
    sizes = np.array([abs(getattr(entry, fields[0]) or 0) for entry in entries])
    kept = np.argsort(-sizes, kind="stable")[: None if everything else _SHOWN]
    if fields == ["dual"] and not everything:
        kept = kept[sizes[kept] > 1e-7 * sizes.max()]
    shown = [entries[index] for index in np.sort(kept)]
    bound = "bound on " if fields == ["dual"] else ""
    labels = [bound * (e.kind == "variable") + printable(e.name) for e in shown]
    width = max(map(len, [title, *labels])) + 2
    heads = ["slack" if (title, f) == ("row", "value") else f for f in fields]
    yield "\n" + title.ljust(width) + "".join(f"{head:>18}" for head in heads)
    for label, entry in zip(labels, shown, strict=True):
        values = (getattr(entry, field) for field in fields)
        cells = (" " * 18 if value is None else f"{value:18.10g}" for value in values)
        yield (label.ljust(width) + "".join(cells)).rstrip()
    if len(shown) < len(entries):
        yield f"(the largest {len(shown)} of {len(entries):,}; --all lists every one)"


def _entries(result: Result) -> Iterator[_Entry]:
    """A variable's dual is `z_lb − z_ub`, and a row's value is its slack."""
    names = result["names"]
    pairs = zip(result["z_lb"], result["z_ub"], strict=True)
    reduced = [None if None in pair else pair[0] - pair[1] for pair in pairs]
    blocks = [
        ("variable", names["columns"], result["x"], reduced),
        ("equality", names["equalities"], [None] * len(result["y"]), result["y"]),
        ("inequality", names["inequalities"], result["s"], result["z"]),
    ]
    for kind, *columns in blocks:
        yield from (_Entry(kind, *row) for row in zip(*columns, strict=True))


def _names(problem: gx.Problem) -> Result:
    """The file's names, or else numbers."""
    given = problem.names or gx.Names()
    sides = dict(columns=problem.c, equalities=problem.b, inequalities=problem.h)
    names: Result = dict(problem=given.problem)
    for letter, (key, side) in zip("xAG", sides.items(), strict=True):
        numbered = (f"{letter}{k}" for k in range(0 if side is None else side.size))
        names[key] = list(getattr(given, key) or numbered)
    return names
