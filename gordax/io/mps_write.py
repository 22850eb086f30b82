"""Writing MPS and QPS, in the fixed columns as far as the names allow."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from .errors import Refusal, quote
from .listing import Row, listing
from .model import Model
from .named import RANGE_SUFFIX
from .numbers import spell


def write(model: Model) -> list[str]:
    names, listed = listing(model, "MPS")
    rows, widths = _with_ranges(listed)
    columns = names.columns
    _check([row.name for row in rows], list(columns))
    # HiGHS misreads a line whose set has the name of a row or a column.
    taken = {*columns, *(row.name for row in rows)}

    lines = [f"NAME          {' '.join(names.problem.split())}".rstrip()]
    if model.sense == -1:
        lines += ["OBJSENSE", "    MAX"]
    lines += ["ROWS", *(f" {row.kind}  {row.name}" for row in rows)]
    lines += ["COLUMNS", *_columns(rows, columns)]
    label = _unused("RHS", taken)
    lines += ["RHS", *(_line("", label, r.name, r.side) for r in rows if r.side)]
    if widths:
        label = _unused("RANGE", taken)
        lines += ["RANGES", *(_line("", label, *pair) for pair in widths.items())]
    bounds = list(_bounds(model, columns, _unused("BOUND", taken)))
    if bounds:
        lines += ["BOUNDS", *bounds]
    for row in rows:
        lines += _quadratic(row, columns)
    return [*lines, "ENDATA"]


def _columns(rows: list[Row], columns: tuple[str, ...]) -> Iterator[str]:
    by_column: list[list[str]] = [[] for _ in columns]
    for row in rows:
        for j, value in zip(row.columns.tolist(), row.values.tolist(), strict=True):
            by_column[j].append(_line("", columns[j], row.name, value))
    objective = rows[0]
    for column, lines in zip(columns, by_column, strict=True):
        # Only an entry declares a column.
        yield from lines or [_line("", column, objective.name, 0.0)]


def _unused(name: str, taken: set[str]) -> str:
    numbered = (f"{name}{k or ''}" for k in itertools.count())
    return next(name for name in numbered if name not in taken)


def _quadratic(row: Row, columns: tuple[str, ...]) -> Iterator[str]:
    if row.H is None:
        return
    yield "QUADOBJ" if row.kind == "N" else f"QCMATRIX   {row.name}"
    terms = list(zip(*(part.tolist() for part in row.H), strict=True))
    if row.kind != "N":  # Both triangles, of ½H.
        both = {(*pair, v / 2) for v, i, j in terms for pair in ((i, j), (j, i))}
        terms = [(value, i, j) for i, j, value in sorted(both)]
    yield from (_line("", columns[i], columns[j], value) for value, i, j in terms)


def _line(kind: str, first: str, second: str, value: float | None = None) -> str:
    text = "" if value is None else spell(value)
    return f" {kind:2} {first:8}  {second:8}  {text:>12}".rstrip()


def _check(rows: list[str], columns: list[str]) -> None:
    for what, names in (("rows", rows), ("columns", columns)):
        for name, count in Counter(names).items():
            if count > 1:
                raise Refusal(f"{count} {what} have the name {quote(name)}")
            if name in ("", "*") or name != name.strip() or not name.isprintable():
                raise Refusal(f"MPS cannot hold the name {name!r}")
    spaced = next((name for name in rows + columns if " " in name), None)
    longest = max(rows + columns, key=len)
    if spaced and len(longest) > 8:
        raise Refusal(
            f"MPS cannot hold both a name with a space, {quote(spaced)}, "
            f"and one of over 8 characters, {quote(longest)}"
        )


def _with_ranges(listed: list[Row]) -> tuple[list[Row], dict[str, float]]:
    """The rows without those that a range can stand for, and the ranges."""
    rows = listed[:1]
    widths = {}
    for row in listed[1:]:
        if row.name == rows[-1].name + RANGE_SUFFIX and rows[-1].name not in widths:
            if width := _width(rows[-1], row):
                widths[rows[-1].name] = width
                continue
        rows.append(row)
    return rows, widths


def _width(one: Row, other: Row) -> float | None:
    """The range of one row that gives the other back exactly, if there is one."""
    if any(row.kind != "L" or row.H is not None for row in (one, other)):
        return None
    same = np.array_equal(one.columns, other.columns)
    if not (same and np.array_equal(one.values, -other.values)):
        return None
    near = one.side
    far = other.side
    total = near + far
    widths = total, math.nextafter(total, 0), math.nextafter(total, math.inf)
    return next((w for w in widths if 0 < w < 1e19 and w - near == far), None)


def _bounds(model: Model, columns: tuple[str, ...], label: str) -> Iterator[str]:
    for name, lower, upper in zip(columns, model.lb, model.ub, strict=True):
        if lower == upper:
            yield _line("FX", label, name, lower)
            continue
        if lower == -math.inf:
            yield _line("FR" if upper == math.inf else "MI", label, name)
        elif lower != 0 or upper < 0:
            yield _line("LO", label, name, lower)
        if upper < math.inf:
            yield _line("UP", label, name, upper)
