"""SDPA's sparse format: minimise `cᵀx` subject to `Σ xₖFₖ − F₀ ⪰ 0`."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..cones import PSD, Cone, Nonnegative
from ..shapes import Indices
from . import limits
from .cursor import Cursor, Table, size
from .errors import Refusal, quote, refuse_unrelaxed
from .model import Model, Vector, entries, sparse, starts
from .notes import Notes
from .numbers import integer, number, spell
from .symmetric import from_svec, to_svec

T = TypeVar("T")
_STARTS_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d")
# SCIP-SDP lists these in comments, under a heading such as `*INTEGER`.
_RELAXED = {"INTEGER": ("integer variables", "x"), "RANK1": ("blocks of rank one", "")}
_LISTED = re.compile(r"\s*\*\s*(INTEGER|RANK1|\d+)\s*(?:\*.*)?", re.I)


class _Entries(NamedTuple):
    """For each entry, its matrix, its block, and its row and column there, from 0."""

    matrix: Indices
    block: Indices
    i: Indices
    j: Indices


def read(lines: list[str], relax: bool) -> Model:
    notes = Notes("*", lines)
    cursor = Cursor(lines, comments='"*#', separators=",(){}=")
    with cursor.locating():
        n = _count(cursor, "variables")
        count = _count(cursor, "blocks")
        orders = _list(cursor, count, f"{count} block sizes", _order)
        m = limits.check_size(sum(map(_dim, orders)), "rows")
        declared = cursor.line
        model = Model.unconstrained(np.array(_list(cursor, n, f"{n} costs", number)))
        table = cursor.table(cursor.remaining, 5, "a matrix, block, row, column, value")
    places = _checked_entries(table, n, orders)
    # The format has no mark at its end, but files list their matrices in order.
    if n not in places.matrix:
        cause = f"the last matrix, {n}, has no entry, so the file may be truncated"
        raise Refusal(cause, len(lines))
    if not relax:
        _refuse_extensions(lines)
    limits.check_use(n + m, sum(map(abs, orders)), len(table.lines), declared)
    _add_constraints(model, table, places, orders)
    model.cones = [_cone(order, notes.literal) for order in orders]
    return notes.restore(model)


def _dim(order: int) -> int:
    """The rows of a block. A negative order stands for a diagonal one."""
    return order * (order + 1) // 2 if order > 0 else -order


def _checked_entries(table: Table, n: int, orders: list[int]) -> _Entries:
    matrix = table.indices(0, "matrix", n + 1)
    block = table.indices(1, "block", len(orders), first=1)
    order = np.array(orders)[block]
    i = table.indices(2, "row", np.abs(order), first=1)
    j = table.indices(3, "column", np.abs(order), first=1)
    table.refuse((order < 0) & (i != j), "this entry lies off a diagonal block")
    table.refuse_mirrored(i, j, matrix, block)
    return _Entries(matrix, block, i, j)


def _add_constraints(
    model: Model, table: Table, places: _Entries, orders: list[int]
) -> None:
    matrix, block, i, j = places
    ends = starts([_dim(order) for order in orders])
    rows, values = to_svec(i, j, -table.values)
    rows = ends[block] + np.where(np.array(orders)[block] < 0, i, rows)
    table.warn_of_repeated(model.warning_log, rows, matrix)
    in_G = matrix > 0
    shape = int(ends[-1]), len(model.c)
    model.G = sparse(values[in_G], rows[in_G], matrix[in_G] - 1, shape)
    model.h = np.zeros(ends[-1])
    np.add.at(model.h, rows[~in_G], values[~in_G])


@functools.lru_cache(maxsize=256)
def _cone(order: int, literal: bool) -> Cone:
    linear = order < 0 or (order == 1 and not literal)
    return Nonnegative(abs(order)) if linear else PSD(order)


def _list(cursor: Cursor, count: int, what: str, parse: Callable[[str], T]) -> list[T]:
    """`count` numbers on any number of lines. Words may follow the last."""
    values = []
    while len(values) < count:
        fields = cursor.fields(what)
        needed = count - len(values)
        if len(fields) > needed and _STARTS_NUMBER.match(fields[needed]):
            raise cursor.unexpected(what)
        values += map(parse, fields[:needed])
    return values


def _count(cursor: Cursor, things: str) -> int:
    (token,) = _list(cursor, 1, f"the number of {things}", str)
    count = size(token, things)
    if count == 0:
        raise Refusal(f"the file has no {things}")
    return count


def _order(token: str) -> int:
    order = integer(token)
    if order == 0:
        raise Refusal(f"a block cannot have the size {quote(token)}")
    limits.check_size(abs(order), "rows in a block")
    return order


def _refuse_extensions(lines: list[str]) -> None:
    sections: list[tuple[str, int, list[str]]] = []
    for index, line in enumerate(lines, start=1):
        if "*" in line and (match := _LISTED.fullmatch(line)):
            if not match[1].isdigit():
                sections.append((match[1].upper(), index, []))
            elif sections:
                sections[-1][2].append(match[1])
    for heading, index, listed in sections:
        if listed:
            things, letter = _RELAXED[heading]
            names = [letter + item for item in listed]
            raise refuse_unrelaxed(f"{things} (*{heading})", names, index)


def write(model: Model) -> list[str]:
    if model.P.nnz:
        raise Refusal("SDPA cannot hold a quadratic objective; use .qps")
    if model.offset:
        raise Refusal("SDPA cannot hold a constant in the objective; use .cbf")
    if model.sense != 1:
        raise Refusal("SDPA cannot hold a maximisation; use .cbf")
    for cone in model.cones:
        if type(cone) not in (Nonnegative, PSD):
            raise Refusal(f"SDPA cannot hold the cone {type(cone).__name__}; use .cbf")
    notes = Notes("*")
    model = notes.flatten(model, equalities=True)
    if not model.cones:
        raise Refusal("SDPA cannot hold a problem without constraints; use .cbf")
    n = len(model.c)
    orders = [c.order if isinstance(c, PSD) else -c.dim for c in model.cones]
    places, values = _entries(model, orders)
    lines = [*notes.lines(), str(n), str(len(orders)), " ".join(map(str, orders))]
    lines.append(" ".join(map(spell, model.c)))
    for (matrix, block, i, j), value in zip(
        np.transpose(places).tolist(), values, strict=True
    ):
        lines.append(f"{matrix} {block + 1} {i + 1} {j + 1} {spell(value)}")
    if n not in places.matrix:
        lines.append(f"{n} 1 1 1 0.0")
    return lines


def _entries(model: Model, orders: list[int]) -> tuple[_Entries, Vector]:
    """The nonzeros of the upper triangles, matrix by matrix."""
    ends = starts([cone.dim for cone in model.cones])
    columns = scipy.sparse.hstack([csr_array(model.h[:, None]), model.G])
    matrix, rows, values = entries(csr_array(-columns.T))
    block = np.searchsorted(ends, rows, side="right") - 1
    rows = rows - ends[block]
    is_diagonal = np.array(orders)[block] < 0
    i, j, unscaled = from_svec(rows, values)
    i = np.where(is_diagonal, rows, i)
    j = np.where(is_diagonal, rows, j)
    return _Entries(matrix, block, i, j), np.where(is_diagonal, values, unscaled)
