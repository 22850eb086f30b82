"""Writing CPLEX's LP format, in the part of it that its readers share."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .listing import Row, listing
from .lp_names import CONSTANT, legal
from .lp_tokens import BOUNDS, END, MAXIMISE, MINIMISE, ROWS
from .model import Model
from .notes import Notes
from .numbers import spell

_WIDTH = 88


def write(model: Model) -> list[str]:
    names, rows = listing(model, "LP")
    notes = Notes("\\")
    columns = legal(names.columns, "column", notes)
    labels = legal([row.name for row in rows], "row", notes)
    rows = [row._replace(name=label) for row, label in zip(rows, labels, strict=True)]
    objective, *constraints = rows
    if objective.side:
        notes.add("constant", [CONSTANT, objective.name])

    title = " ".join(names.problem.split())
    lines = [f"\\Problem name: {title}"] if title else []
    lines += notes.lines()
    lines.append(MINIMISE if model.sense == 1 else MAXIMISE)
    lines += _objective(model, objective, columns)
    lines.append(ROWS)
    for row in constraints:
        lines += _constraint(row, columns)
    lines.append(BOUNDS)
    lines += _bounds(model, columns)
    if objective.side:
        lines.append(f" {CONSTANT} = 1")
    return [*lines, END]


def _objective(model: Model, row: Row, columns: list[str]) -> Iterator[str]:
    # Variables are numbered as they first appear, so the objective lists them all.
    full = row._replace(columns=np.arange(len(columns)), values=model.sense * model.c)
    terms = list(_terms(full, columns))
    if row.side:
        terms.append(f"{_signed(-row.side)} {CONSTANT}")
    return _wrapped(row.name, terms)


def _constraint(row: Row, columns: list[str]) -> Iterator[str]:
    terms = list(_terms(row, columns)) or [f"0 {columns[0]}"]
    limit = f"{'=' if row.kind == 'E' else '<='} {spell(row.side)}"
    return _wrapped(row.name, [*terms, limit])


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'} {spell(abs(value))}"


def _terms(row: Row, columns: list[str]) -> Iterator[str]:
    for j, value in zip(row.columns.tolist(), row.values.tolist(), strict=True):
        yield f"{_signed(value)} {columns[j]}"
    if row.H is None:
        return
    scale = 1.0 if row.kind == "N" else 0.5
    yield "+ ["
    for value, i, j in zip(*(part.tolist() for part in row.H), strict=True):
        if i == j:
            yield f"{_signed(scale * value)} {columns[i]}^2"
        else:
            yield f"{_signed(2 * scale * value)} {columns[i]} * {columns[j]}"
    yield "] / 2" if row.kind == "N" else "]"


def _wrapped(label: str, pieces: Iterable[str]) -> Iterator[str]:
    line = f" {label}:"
    for piece in pieces:
        if len(line) + len(piece) >= _WIDTH and not line.endswith(":"):
            yield line
            line = "  "
        line += f" {piece}"
    yield line


def _bounds(model: Model, columns: list[str]) -> Iterator[str]:
    for name, lower, upper in zip(columns, model.lb, model.ub, strict=True):
        if lower == upper:
            yield f" {name} = {spell(lower)}"
        elif upper < math.inf:
            least = "-inf" if lower == -math.inf else spell(lower)
            yield f" {least} <= {name} <= {spell(upper)}"
        elif lower == -math.inf:
            yield f" {name} free"
        elif lower != 0:
            yield f" {name} >= {spell(lower)}"
