"""Writing MPS and QPS, in the fixed columns as far as the names allow."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..cones import Nonnegative
from ..problem import Names
from .errors import Refusal, quote
from .model import Model, entries
from .mps_fields import RANGE_SUFFIX
from .numbers import spell


class _Row(NamedTuple):
    kind: str
    name: str
    source: int  # Its place among the rows of c, A and G.
    side: float
    width: float | None = None


def write(model: Model) -> list[str]:
    for cone in model.cones:
        if type(cone) is not Nonnegative:
            raise Refusal(f"MPS cannot hold the cone {type(cone).__name__}; use .cbf")
    names = _complete(model)
    rows, columns = list(_rows(model, names)), names.columns
    _check([row.name for row in rows], list(columns))
    cost = csr_array(model.sense * model.c[None])
    stacked = csr_array(scipy.sparse.vstack([cost, model.A, model.G]))
    matrix = scipy.sparse.csc_array(stacked[[row.source for row in rows]])
    ends, indices, values = matrix.indptr, matrix.indices.tolist(), matrix.data.tolist()

    lines = [f"NAME          {' '.join(names.problem.split())}".rstrip()]
    lines += ["OBJSENSE", "    MAX"] if model.sense == -1 else []
    lines += ["ROWS", *(f" {row.kind}  {row.name}" for row in rows), "COLUMNS"]
    for column, start, stop in zip(columns, ends[:-1], ends[1:], strict=True):
        for k in range(start, stop):
            lines.append(_line("", column, rows[indices[k]].name, values[k]))
        if start == stop:  # Only an entry declares a column.
            lines.append(_line("", column, names.objective, 0.0))
    lines += ["RHS", *(_line("", "RHS", r.name, r.side) for r in rows if r.side)]
    triangle = csr_array(scipy.sparse.triu(model.P / 2 + model.P.T / 2) * model.sense)
    for section, body in {
        "RANGES": [_line("", "RANGE", r.name, r.width) for r in rows if r.width],
        "BOUNDS": list(_bounds(model, columns)),
        "QUADOBJ": [
            _line("", columns[i], columns[j], value)
            for i, j, value in zip(*entries(triangle), strict=True)
        ],
    }.items():
        lines += [section, *body] if body else []
    return [*lines, "ENDATA"]


def _line(kind: str, first: str, second: str, value: float | None = None) -> str:
    text = "" if value is None else spell(value)
    return f" {kind:2} {first:8}  {second:8}  {text:>12}".rstrip()


def _complete(model: Model) -> Names:
    """The problem's names, with invented ones where it has none."""
    names = model.names or Names()
    taken = {names.objective, *names.equalities, *names.inequalities}

    def invent(name: str) -> str:
        return invent(name + "_") if name in taken else name

    lists = []
    for field, letter, vector in (
        ("columns", "x", model.c),
        ("equalities", "e", model.b),
        ("inequalities", "g", model.h),
    ):
        given, count = getattr(names, field), len(vector)
        if len(given) not in (0, count):
            raise Refusal(f"there are {len(given)} names for {count} {field}")
        lists.append(given or tuple(invent(f"{letter}{k}") for k in range(count)))
    return Names(names.problem, names.objective or invent("cost"), *lists)


def _check(rows: list[str], columns: list[str]) -> None:
    for what, names in (("rows", rows), ("columns", columns)):
        for name, count in Counter(names).items():
            if count > 1:
                raise Refusal(f"{count} {what} have the name {quote(name)}")
            if name in ("", "*") or name != name.strip() or not name.isprintable():
                raise Refusal(f"MPS cannot hold the name {name!r}")
    spaced = next((name for name in rows + columns if " " in name), None)
    if spaced and len(longest := max(rows + columns, key=len)) > 8:
        raise Refusal(
            f"MPS cannot hold both a name with a space, {quote(spaced)}, "
            f"and one of over 8 characters, {quote(longest)}"
        )


def _rows(model: Model, names: Names) -> Iterator[_Row]:
    yield _Row("N", names.objective, 0, -model.sense * model.offset)
    for k, name in enumerate(names.equalities):
        yield _Row("E", name, 1 + k, model.b[k])
    given, k = names.inequalities, 0
    while k < len(given):
        paired = given[k + 1 : k + 2] == (given[k] + RANGE_SUFFIX,)
        width = _width(model, k) if paired else None
        yield _Row("L", given[k], 1 + len(model.b) + k, model.h[k], width)
        k += 2 if width else 1


def _width(model: Model, k: int) -> float | None:
    """The range that gives row `k + 1` of `G` back exactly, if there is one."""
    G, near, far = model.G, float(model.h[k]), float(model.h[k + 1])
    one, other = (slice(G.indptr[row], G.indptr[row + 1]) for row in (k, k + 1))
    if not np.array_equal(G.indices[one], G.indices[other]):
        return None
    if not np.array_equal(G.data[one], np.negative(G.data[other])):
        return None
    total = near + far
    widths = total, math.nextafter(total, 0), math.nextafter(total, math.inf)
    return next((w for w in widths if 0 < w < 1e19 and w - near == far), None)


def _bounds(model: Model, columns: tuple[str, ...]) -> Iterator[str]:
    for name, lower, upper in zip(columns, model.lb, model.ub, strict=True):
        if lower == upper:
            yield _line("FX", "BOUND", name, lower)
            continue
        if lower == -math.inf:
            yield _line("FR" if upper == math.inf else "MI", "BOUND", name)
        elif lower != 0 or upper < 0:
            yield _line("LO", "BOUND", name, lower)
        if upper < math.inf:
            yield _line("UP", "BOUND", name, upper)
