"""The sizes of the data and of a solution's errors, beside what the float type holds."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array, diags_array

from ..model import INFINITY, Solution
from ..model.snapshot import Snapshot, Vector, entries
from .constraints import Constraints, block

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
        infinity = float(data.dtype.type(INFINITY)) if name in _LIMITS else np.inf
        in_force = np.flatnonzero((sizes > 0) & (sizes < infinity))
        if in_force.size and name != "offset":
            least = int(in_force[sizes[in_force].argmin()])
            most = int(in_force[sizes[in_force].argmax()])
            yield Range(
                name,
                least=sizes[least],
                most=sizes[most],
                least_at=data.entry(name, tuple(places[least])),
                most_at=data.entry(name, tuple(places[most])),
            )


def spread(data: Snapshot, constraints: Constraints) -> Spread:
    """Of the cost's terms, or a row's, with each variable in its scaled unit."""
    widest = Spread(1.0, "")
    units = diags_array(constraints.columns)
    # A variable that shares no row has no unit that another could be compared with.
    coupled = abs(constraints.G[np.diff(constraints.G.indptr) > 1]).sum(axis=0) > 0
    matrices = {
        "A": block(data, "A", "b")[0],
        "G": block(data, "G", "h")[0],
        "c": csr_array(data.vectors["c"][None]),
        "C": block(data, "C", "l")[0],
    }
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
    worst = {}
    rows = _primal_errors(data, solution)
    if rows.size:
        k = int(rows.argmax())
        p = solution.y.size
        name = data.row("A", k) if k < p else data.row("G", k - p)
        worst[f"row {name}"] = rows.max()
    columns = _dual_errors(data, solution)
    worst[f"the dual equation of {data.variable(int(columns.argmax()))}"] = (
        columns.max()
    )
    return worst


def _primal_errors(data: Snapshot, solution: Solution) -> Vector:
    """Those of the rows of `A`, and then of `G`."""
    A, b = block(data, "A", "b")
    G, h = block(data, "G", "h")
    x = _in_float64(solution.x)
    in_force = h < data.dtype.type(INFINITY)
    s = np.where(in_force, _in_float64(solution.s), 0)
    h = np.where(in_force, h, 0)
    return np.r_[_errors([(A, x)], [-b]), in_force * _errors([(G, x)], [s, -h])]


def _dual_errors(data: Snapshot, solution: Solution) -> Vector:
    A, _ = block(data, "A", "b")
    G, _ = block(data, "G", "h")
    P = data.matrices.get("P", csr_array((data.n, data.n)))
    products = [
        ((P + P.T) / 2, _in_float64(solution.x)),
        (A.T, _in_float64(solution.y)),
        (G.T, _in_float64(solution.z)),
    ]
    if "C" in data.fields:
        C = data.matrices["C"]
        products.append((C.T, -_in_float64(solution.z_l)))
        products.append((C.T, _in_float64(solution.z_u)))
    bounds = [-_in_float64(solution.z_lb), _in_float64(solution.z_ub)]
    return _errors(products, [data.vectors["c"], *bounds])


def _in_float64(vector: jax.Array | None) -> Vector:
    return np.asarray(vector, float)


def _errors(products: list[tuple[csr_array, Vector]], vectors: list[Vector]) -> Vector:
    """Each entry of a sum, over one more than the magnitudes of its terms."""
    total = sum(M @ v for M, v in products) + sum(vectors)
    terms = sum(abs(M) @ abs(v) for M, v in products) + sum(map(abs, vectors))
    return np.abs(total) / (1 + terms)
