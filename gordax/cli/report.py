"""A result as JSON, as a summary for people, and as a table of named values."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.snapshot import printable
from .result import Result

_FIGURES = ("objective", "gap", "primal_residual", "dual_residual")
_STAGES = ("start", "method", "finish")
_ENTRIES_SHOWN = 10
_CELL_WIDTH = 18
_NEGLIGIBLE_DUAL = 1e-7
"""A constraint with less than this share of the largest dual is not in the conflict."""
# Where a spreadsheet would start a formula. Some split cells at semicolons.
_FORMULA = re.compile(r"(?:^|(?<=;))(?=[\s\"]*[-+=@－＋＝＠])")


class _Entry(NamedTuple):
    kind: str
    name: str
    value: float | None
    dual: float | None


def as_json(result: Result) -> str:
    return json.dumps(result, allow_nan=False) + "\n"


def as_csv(result: Result) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_Entry._fields)
    for entry in (*_variables(result), *_rows(result)):
        writer.writerow(entry._replace(name=_FORMULA.sub("'", printable(entry.name))))
    return text.getvalue()


def as_values(result: Result) -> str:
    """The `.sol` format of many solvers: comments, then a name and a value a line."""
    lines = [f"# status {result['status']}"]
    if result["objective"] is not None:
        lines.append(f"# objective {result['objective']}")
    lines += [f"{printable(entry.name)} {entry.value}" for entry in _variables(result)]
    return "\n".join([*lines, ""])


def as_summary(result: Result, everything: bool) -> str:
    """The status and the main figures, then the entries that matter most."""
    lines = [f"{label:16}{text}" for label, text in _facts(result)]
    if result["x"] is not None:
        lines += _tables(result, everything)
    return "\n".join([*lines, ""])


def _facts(result: Result) -> Iterator[tuple[str, str]]:
    names = result["names"]
    size = (
        f"variables {len(names['columns']):,}, equalities {len(names['equalities']):,}, "
        f"cone rows {len(names['inequalities']):,}"
    )
    yield "problem", f"{printable(names['problem'])} ({size})".lstrip()
    status = result["status"]
    yield "status", status if status == "optimal" else f"{status}. {result['message']}"
    for key in _FIGURES:
        if result[key] is not None:
            style = ".10g" if key == "objective" else ".3g"
            yield key.replace("_", " "), format(result[key], style)
    if result["x"] is None:
        return
    yield "steps", str(result["steps"])
    stages = result["stages"]
    if stages is not None:
        yield "stages", ", ".join(f"{name} {stages[name]}" for name in _STAGES)
        yield "method status", stages["method_status"]
    compiling = result["compile_seconds"]
    yield "seconds", f"{result['seconds']:.3f}, after {compiling:.1f} to compile"


def _tables(result: Result, everything: bool) -> Iterator[str]:
    variables = _variables(result)
    rows = _rows(result)
    if result["status"] == "infeasible":
        bounds = [entry._replace(name=f"bound on {entry.name}") for entry in variables]
        columns = {"dual": "dual"}
        yield from _table(
            "in conflict", rows + bounds, columns, everything, _NEGLIGIBLE_DUAL
        )
    elif result["status"] == "unbounded":
        yield from _table("ray", variables, {"value": "value"}, everything)
    else:
        yield from _table(
            "variable", variables, {"value": "value", "dual": "dual"}, everything
        )
        yield from _table("row", rows, {"dual": "dual", "slack": "value"}, everything)


def _table(
    title: str,
    entries: list[_Entry],
    columns: dict[str, str],
    everything: bool,
    least_share: float | None = None,
) -> Iterator[str]:
    """`columns` has the field under each heading. The first ranks the entries."""
    if not entries:
        return
    fields = list(columns.values())
    shown = entries if everything else _largest(entries, fields[0], least_share)
    labels = [printable(entry.name) for entry in shown]
    width = max(map(len, [title, *labels])) + 2
    yield (
        "\n" + title.ljust(width) + "".join(head.rjust(_CELL_WIDTH) for head in columns)
    )
    for label, entry in zip(labels, shown, strict=True):
        cells = (_cell(getattr(entry, field)) for field in fields)
        yield (label.ljust(width) + "".join(cells)).rstrip()
    if len(shown) < len(entries):
        yield f"(the largest {len(shown)} of {len(entries):,}; --all lists every one)"


def _largest(
    entries: list[_Entry], field: str, least_share: float | None
) -> list[_Entry]:
    """In the file's order."""
    sizes = np.array([abs(getattr(entry, field) or 0) for entry in entries])
    kept = np.argsort(-sizes, kind="stable")[:_ENTRIES_SHOWN]
    if least_share is not None:
        kept = kept[sizes[kept] > least_share * sizes.max()]
    return [entries[index] for index in np.sort(kept)]


def _cell(value: float | None) -> str:
    return ("" if value is None else f"{value:.10g}").rjust(_CELL_WIDTH)


def _variables(result: Result) -> list[_Entry]:
    """A variable's dual is `z_lb − z_ub`."""
    names = result["names"]["columns"]
    vectors = (result["x"] or [], result["z_lb"] or [], result["z_ub"] or [])
    entries = []
    for name, value, lower, upper in zip(names, *vectors, strict=True):
        dual = None if lower is None or upper is None else lower - upper
        entries.append(_Entry("variable", name, value, dual))
    return entries


def _rows(result: Result) -> list[_Entry]:
    """An inequality's value is its slack."""
    names = result["names"]
    equalities = zip(names["equalities"], result["y"] or [], strict=True)
    inequalities = zip(
        names["inequalities"], result["s"] or [], result["z"] or [], strict=True
    )
    return [
        *(_Entry("equality", name, None, y) for name, y in equalities),
        *(_Entry("inequality", name, s, z) for name, s, z in inequalities),
    ]
