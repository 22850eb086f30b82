"""A problem's constraints as scaled rows, each of which knows what the user calls it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY
from ..model.snapshot import Snapshot
from ..trees import Indices
from .phrases import combination

Vector = Float[np.ndarray, " _"]
Source = tuple[str, int]
"""A constraint's kind: a row, a bound or a limit, a fixed variable or a curved cone. Then
the index of the row or the variable, or the cone's place in the list."""
_Block = tuple[str, Indices, Any, Vector]

_SWEEPS = 12
_BOUNDS = dict(lb=">=", ub="<=", fixed="=")
_LIMITS = dict(l=">=", u="<=", C="=")
"""The kinds of a two-sided row, whose limits may be equal."""


class Constraints:
    """`h − Gx ∈ K`, whose first rows are equalities, then inequalities, then cones."""

    def __init__(self, data: Snapshot):
        blocks, self.equalities = _linear_blocks(data)
        self.sources = [(kind, k) for kind, at, *_ in blocks for k in at.tolist()]
        self.linear = len(self.sources)
        places = [k for k, c in enumerate(data.cones) if type(c) is not Nonnegative]
        self.curved = [data.cones[k] for k in places]
        self.sources += [("cone", k) for k in places]
        sizes = [1] * self.linear + [cone.dim for cone in self.curved]
        # For each row, its place in `sources`.
        self.owner = np.repeat(np.arange(len(sizes)), np.array(sizes, int))
        G, h = block(data, "G", "h")
        G = csr_array(vstack([*(M[at] for _, at, M, _ in blocks), G[~data.orthant]]))
        h = np.concatenate([*(side[at] for _, at, _, side in blocks), h[~data.orthant]])
        G.eliminate_zeros()
        # The user's rows times `rows` are the scaled ones, and the user's `x` is the
        # scaled one times `columns`.
        self.rows, self.columns = _scales(G, h, self.owner)
        self.G = csr_array(diags_array(self.rows) @ G @ diags_array(self.columns))
        self.h = self.rows * h
        # Points inside `K` and inside its dual, with ones for the linear rows.
        points = [np.ones((2, self.linear)), *_centres(self.curved)]
        self.centre, self.normal = np.hstack(points)
        # The relative error of a sum that the data's type can explain.
        self.doubt = max(100 * float(np.finfo(data.dtype).eps), 1e-9)


def block(data: Snapshot, matrix: str, side: str) -> tuple[csr_array, Vector]:
    """A matrix and its right-hand side, with no rows if they are absent."""
    empty = csr_array((0, data.fields["c"].size))
    return data.fields.get(matrix, empty), data.fields.get(side, np.zeros(0))


def label(data: Snapshot, source: Source) -> str:
    kind, index = source
    if kind in ("A", "G"):
        return data.row(kind, index)
    if kind in _LIMITS and data.names.ranges:
        return data.row("C", index) + dict(l=" (lower)", u=" (upper)", C="")[kind]
    if kind in _LIMITS:
        return f"l[{index}] = u[{index}]" if kind == "C" else f"{kind}[{index}]"
    if kind == "cone":
        return f"cones[{index}]"
    sides = ("lb", "ub") if kind == "fixed" else (kind,)
    if own := " and ".join(dict.fromkeys(data.bound(side, index) for side in sides)):
        return own + dict(lb=" (lower)", ub=" (upper)", fixed="")[kind]
    name = data.variable(index) if data.names.columns else index
    return f"lb[{name}] = ub[{name}]" if kind == "fixed" else f"{kind}[{name}]"


def statement(data: Snapshot, source: Source) -> str:
    """What a constraint says, in the user's numbers."""
    kind, index = source
    if kind == "cone":
        cone = data.cones[index]
        start = sum(c.dim for c in data.cones[:index])
        first = data.row("G", start)
        last = data.row("G", start + cone.dim - 1)
        return f"{type(getattr(cone, 'base', cone)).__name__}, rows {first} to {last}"
    if kind in _BOUNDS:
        bound = data.fields["ub" if kind == "ub" else "lb"][index]
        return f"{data.variable(index)} {_BOUNDS[kind]} {bound:.7g}"
    row = data.fields["C" if kind in _LIMITS else kind][[index]].toarray()[0]
    if kind in _LIMITS:
        relation = _LIMITS[kind]
        side = data.fields["u" if kind == "u" else "l"][index]
    elif kind == "A":
        relation, side = "=", data.fields["b"][index] + 0  # Adding 0 turns −0 into 0.
    elif row.any() and (row <= 0).all():
        row = -row
        relation = ">="
        side = 0 - data.fields["h"][index]
    else:
        relation = "<="
        side = data.fields["h"][index] + 0
    terms = {data.variable(k): row[k] for k in np.flatnonzero(row).tolist()}
    return f"{combination(terms)} {relation} {side:.7g}"


def _linear_blocks(data: Snapshot) -> tuple[list[_Block], int]:
    """Each kind's rows in force, matrix and side; and the number of equalities."""
    n = data.fields["c"].size
    lb = data.fields.get("lb", np.full(n, -np.inf))
    ub = data.fields.get("ub", np.full(n, np.inf))
    (A, b) = block(data, "A", "b")
    (G, h) = block(data, "G", "h")
    off = float(data.dtype.type(INFINITY))
    identity = csr_array(eye_array(n))
    fixed = (lb == ub) & (np.abs(lb) < off)
    C = block(data, "C", "l")[0]
    l = data.fields.get("l", np.full(C.shape[0], -np.inf))  # pyright: ignore
    u = data.fields.get("u", np.full(l.size, np.inf))
    equal = (l == u) & (np.abs(l) < off)
    blocks = [
        ("A", np.arange(b.size), A, b),
        ("C", np.flatnonzero(equal), C, l),
        ("fixed", np.flatnonzero(fixed), identity, lb),
        ("G", np.flatnonzero(data.orthant & (h < off)), G, h),
        ("lb", np.flatnonzero((lb > -off) & ~fixed), -identity, -lb),
        ("ub", np.flatnonzero((ub < off) & ~fixed), identity, ub),
        ("l", np.flatnonzero((l > -off) & ~equal), -C, -l),
        ("u", np.flatnonzero((u < off) & ~equal), C, u),
    ]
    return blocks, b.size + int(fixed.sum() + equal.sum())


def _centres(cones: list[Cone]) -> list[Float[np.ndarray, "2 dim"]]:
    """Each cone's interior point and its dual, computed once for equal cones."""
    known = {}
    found = []
    for cone in cones:
        leaves, structure = jax.tree.flatten(cone)
        key = structure, *(np.asarray(leaf).tobytes() for leaf in leaves)
        if key not in known:
            point = jax.numpy.asarray(cone.interior_point(), float)
            known[key] = np.array((point, -cone.gradient(point)), float)
        found.append(known[key])
    return found


def _scales(G: csr_array, h: Vector, owner: Indices) -> tuple[Vector, Vector]:
    """Ruiz's scaling, with one factor for a cone's rows, and then one unit for `x`."""
    entries, (m, n) = abs(G).tocoo(), G.shape  # pyright: ignore
    i = owner[entries.row]
    j = entries.col
    rows = np.ones(m)
    columns = np.ones(n)
    # A row with one entry suits any scale, so it has no say in its column's.
    shared = np.bincount(i, minlength=m)[i] > 1

    def largest(size: int, places: Indices, values: Vector) -> Vector:
        top = np.zeros(size)
        np.maximum.at(top, places, values)
        return np.where(top > 0, top, 1)

    for _ in range(_SWEEPS):
        scaled = entries.data * rows[i] * columns[j]
        rows /= np.sqrt(largest(m, i, scaled))
        columns /= np.sqrt(largest(n, j[shared], scaled[shared]))
    rows = 1 / largest(m, i, entries.data * columns[j])[owner]
    # A side may be noise, or stand for infinity. So only a common size is removed.
    sides = np.abs(rows * h)[h != 0]
    unit = np.clip(1, sides.min(), sides.max()) if sides.size else 1
    return rows / unit, columns * unit
