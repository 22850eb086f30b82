"""The sizes of the data and of a solution's errors, beside what the float type holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..model import INFINITY, Solution
from ..model.snapshot import Snapshot, entries
from .constraints import Constraints, Vector, block

_LIMITS = ("h", "lb", "ub", "l", "u", "penalty")


class Range(NamedTuple):
    """The least and the largest magnitude in a field, zeros apart, and where they are."""

    field: str
    least: float
    most: float
    least_at: str
    most_at: str


class Spread(NamedTuple):
    """The largest ratio within one equation that scaling leaves, and where it is."""

    ratio: float
    where: str


def ranges(data: Snapshot) -> Iterator[Range]:
    for name, field in data.fields.items():
        values, places = entries(field)
        sizes = np.abs(values)
        off = float(data.dtype.type(INFINITY)) if name in _LIMITS else np.inf
        in_force = np.flatnonzero((sizes > 0) & (sizes < off))
        if in_force.size and name != "offset":
            ends = in_force[[sizes[in_force].argmin(), sizes[in_force].argmax()]]
            low, high = (data.entry(name, tuple(places[k])) for k in ends)
            yield Range(name, sizes[ends[0]], sizes[ends[1]], low, high)  # pyright: ignore


def spread(data: Snapshot, constraints: Constraints) -> Spread:
    """Of the cost's terms, or a row's, with each variable in its scaled unit."""
    widest = Spread(1.0, "")
    units = diags_array(constraints.columns)
    cost = csr_array(data.fields["c"][None])
    # A variable that shares no row has no unit that another could be compared with.
    coupled = abs(constraints.G[np.diff(constraints.G.indptr) > 1]).sum(axis=0) > 0
    matrices = dict(A=block(data, "A", "b")[0], G=block(data, "G", "h")[0], c=cost)
    matrices["C"] = block(data, "C", "l")[0]
    for name, matrix in matrices.items():
        sizes = abs(csr_array(matrix @ units)[:, coupled])
        sizes.eliminate_zeros()
        rows = np.flatnonzero(np.diff(sizes.indptr))
        if rows.size:
            most = np.maximum.reduceat(sizes.data, sizes.indptr[rows])
            ratios = most / np.minimum.reduceat(sizes.data, sizes.indptr[rows])
            where = "the cost" if name == "c" else data.row(name, rows[ratios.argmax()])
            widest = max(widest, Spread(float(ratios.max()), where))
    return widest


def worst_equations(data: Snapshot, solution: Solution) -> dict[str, float]:
    """The row and the variable with the largest residuals, over their own terms."""
    point = solution.x, solution.y, solution.z, solution.s, solution.z_lb, solution.z_ub
    x, y, z, s, z_lb, z_ub = (np.asarray(vector, float) for vector in point)
    (A, b) = block(data, "A", "b")
    (G, h) = block(data, "G", "h")
    c = data.fields["c"]
    P = data.fields.get("P", csr_array((c.size, c.size)))
    in_force = h < data.dtype.type(INFINITY)
    s = np.where(in_force, s, 0)
    h = np.where(in_force, h, 0)
    rows = np.r_[_errors([(A, x)], [-b]), in_force * _errors([(G, x)], [s, -h])]
    products = [((P + P.T) / 2, x), (A.T, y), (G.T, z)]
    if "C" in data.fields:
        lower, upper = (np.asarray(v, float) for v in (solution.z_l, solution.z_u))
        products += [(data.fields["C"].T, -lower), (data.fields["C"].T, upper)]
    columns = _errors(products, [c, -z_lb, z_ub])
    worst = {}
    if rows.size:
        k = int(rows.argmax())
        name = data.row("A", k) if k < b.size else data.row("G", k - b.size)
        worst[f"row {name}"] = rows.max()
    variable = data.variable(int(columns.argmax()))
    return worst | {f"the dual equation of {variable}": columns.max()}


def _errors(products: list[tuple[csr_array, Vector]], vectors: list[Vector]) -> Vector:
    """Each entry of a sum, over one more than the magnitudes of its terms."""
    total = sum(M @ v for M, v in products) + sum(vectors)
    terms = sum(abs(M) @ abs(v) for M, v in products) + sum(map(abs, vectors))
    return np.abs(total) / (1 + terms)
