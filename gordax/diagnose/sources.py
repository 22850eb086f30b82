"""What the user calls a constraint, and what it says in the user's numbers."""

import numpy as np

from ..model.snapshot import Snapshot
from .phrases import combination

Source = tuple[str, int]
"""A constraint's kind: a row, a bound or a limit, a fixed variable or a curved cone. Then
the index of the row or the variable, or the cone's place in the list."""

_BOUNDS = dict(lb=">=", ub="<=", fixed="=")
_LIMITS = dict(l=">=", u="<=", C="=")
"""The kinds of a two-sided row, whose limits may be equal."""
_SUFFIXES = dict(
    lb=" (lower)", ub=" (upper)", fixed="", l=" (lower)", u=" (upper)", C=""
)


def label(data: Snapshot, source: Source) -> str:
    kind, index = source
    if kind in ("A", "G"):
        return data.row(kind, index)
    if kind == "cone":
        return f"cones[{index}]"
    if kind in _BOUNDS:
        return _bound_label(data, kind, index)
    if data.names.ranges:
        return data.row("C", index) + _SUFFIXES[kind]
    return f"l[{index}] = u[{index}]" if kind == "C" else f"{kind}[{index}]"


def _bound_label(data: Snapshot, kind: str, index: int) -> str:
    sides = ("lb", "ub") if kind == "fixed" else (kind,)
    bound_name = " and ".join(dict.fromkeys(data.bound(side, index) for side in sides))
    if bound_name:
        return bound_name + _SUFFIXES[kind]
    name = data.variable(index) if data.names.columns else index
    return f"lb[{name}] = ub[{name}]" if kind == "fixed" else f"{kind}[{name}]"


def statement(data: Snapshot, source: Source) -> str:
    kind, index = source
    if kind == "cone":
        cone = data.cones[index]
        start = sum(earlier.dim for earlier in data.cones[:index])
        first = data.row("G", start)
        last = data.row("G", start + cone.dim - 1)
        return f"{type(getattr(cone, 'base', cone)).__name__}, rows {first} to {last}"
    if kind in _BOUNDS:
        bound = data.vectors["ub" if kind == "ub" else "lb"][index]
        return f"{data.variable(index)} {_BOUNDS[kind]} {bound:.7g}"
    return _row_statement(data, kind, index)


def _row_statement(data: Snapshot, kind: str, index: int) -> str:
    row = data.matrices["C" if kind in _LIMITS else kind][[index]].toarray()[0]
    # A sum with 0 turns −0 into 0.
    if kind in _LIMITS:
        relation = _LIMITS[kind]
        side = data.vectors["u" if kind == "u" else "l"][index]
    elif kind == "A":
        relation = "="
        side = 0 + data.vectors["b"][index]
    elif row.any() and (row <= 0).all():
        row = -row
        relation = ">="
        side = 0 - data.vectors["h"][index]
    else:
        relation = "<="
        side = 0 + data.vectors["h"][index]
    terms = {data.variable(k): row[k] for k in np.flatnonzero(row).tolist()}
    return f"{combination(terms)} {relation} {side:.7g}"
