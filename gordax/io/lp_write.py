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
    (names, rows) = listing(model, "LP")
    notes = Notes("\\")
    columns = legal(names.columns, "column", notes)
    labels = legal([row.name for row in rows], "row", notes)
    # Variables are numbered as they first appear, so the objective lists them all.
    every = np.arange(len(columns))
    cost = rows[0]._replace(columns=every, values=model.sense * model.c)
    constant = []
    fixed = []
    if cost.side:
        constant = [f"{_signed(-cost.side)} {CONSTANT}"]
        fixed = [f" {CONSTANT} = 1"]
        notes.add("constant", [CONSTANT, labels[0]])

    title = " ".join(names.problem.split())
    lines = [f"\\Problem name: {title}"] if title else []
    lines += [*notes.lines(), MINIMISE if model.sense == 1 else MAXIMISE]
    lines += _wrapped(labels[0], [*_terms(cost, columns), *constant])
    lines.append(ROWS)
    for label, row in zip(labels[1:], rows[1:], strict=True):
        limit = f"{'=' if row.kind == 'E' else '<='} {spell(row.side)}"
        terms = list(_terms(row, columns)) or [f"0 {columns[0]}"]
        lines += _wrapped(label, [*terms, limit])
    return [*lines, BOUNDS, *_bounds(model, columns), *fixed, END]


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
