"""A problem's constraints as scaled rows, each of which knows where it came from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY
from ..model.snapshot import Snapshot, Vector, height
from ..shapes import Indices
from .sources import Source

_RUIZ_SWEEPS = 12


class _Block(NamedTuple):
    """The rows of one kind, of which those at `in_force` count."""

    kind: str
    in_force: Indices
    matrix: csr_array
    side: Vector


class Constraints:
    """`h − Gx ∈ K`, whose first rows are equalities, then inequalities, then cones."""

    equalities: int
    linear: int
    """The number of equalities and inequalities."""
    curved: list[Cone]
    sources: list[Source]
    owner: Indices
    """For each row, its place in `sources`."""
    G: csr_array
    h: Vector
    rows: Vector
    """The user's rows times these are the scaled ones."""
    columns: Vector
    """The scaled `x` times these is the user's."""
    centre: Vector
    """A point inside `K`, with ones for the linear rows."""
    normal: Vector
    """Likewise, inside the dual cone."""
    rounding: float
    """The relative error of a sum that the data's type can explain."""

    def __init__(self, data: Snapshot):
        equalities, inequalities = _linear_blocks(data)
        blocks = equalities + inequalities
        self.equalities = sum(part.in_force.size for part in equalities)
        self.sources = [(b.kind, k) for b in blocks for k in b.in_force.tolist()]
        self.linear = len(self.sources)
        self.curved = []
        for place, cone in enumerate(data.cones):
            if isinstance(cone, Cone) and type(cone) is not Nonnegative:
                self.curved.append(cone)
                self.sources.append(("cone", place))
        sizes = [1] * self.linear + [cone.dim for cone in self.curved]
        self.owner = np.repeat(np.arange(len(sizes)), np.array(sizes, int))

        blocks.append(
            _Block("cone", np.flatnonzero(~data.orthant), *block(data, "G", "h"))
        )
        G = csr_array(vstack([part.matrix[part.in_force] for part in blocks]))
        h = np.concatenate([part.side[part.in_force] for part in blocks])
        G.eliminate_zeros()
        self.rows, self.columns = _scales(G, h, self.owner, data.n)
        self.G = csr_array(diags_array(self.rows) @ G @ diags_array(self.columns))
        self.h = self.rows * h

        points = [np.ones((2, self.linear)), *_centres(self.curved)]
        self.centre, self.normal = np.hstack(points)
        self.rounding = max(100 * float(np.finfo(data.dtype).eps), 1e-9)


def block(data: Snapshot, matrix: str, side: str) -> tuple[csr_array, Vector]:
    """A matrix and its right-hand side, with no rows if they are absent."""
    empty = csr_array((0, data.n))
    return data.matrices.get(matrix, empty), data.vectors.get(side, np.zeros(0))


def _linear_blocks(data: Snapshot) -> tuple[list[_Block], list[_Block]]:
    """The equalities, and the inequalities."""
    infinity = float(data.dtype.type(INFINITY))
    A, b = block(data, "A", "b")
    G, h = block(data, "G", "h")
    C, _ = block(data, "C", "l")
    fixed, lb, ub = _two_sided(data, csr_array(eye_array(data.n)), "fixed", "lb", "ub")
    equal, l, u = _two_sided(data, C, "C", "l", "u")
    equalities = [_Block("A", np.arange(b.size), A, b), equal, fixed]
    orthant = _Block("G", np.flatnonzero(data.orthant & (h < infinity)), G, h)
    return equalities, [orthant, lb, ub, l, u]


def _two_sided(
    data: Snapshot, matrix: csr_array, equal_kind: str, lower_kind: str, upper_kind: str
) -> tuple[_Block, _Block, _Block]:
    """The rows whose limits are equal, and the lower and upper limits of the others."""
    infinity = float(data.dtype.type(INFINITY))
    lower = data.vectors.get(lower_kind, np.full(height(matrix), -np.inf))
    upper = data.vectors.get(upper_kind, np.full(height(matrix), np.inf))
    is_equal = (lower == upper) & (np.abs(lower) < infinity)
    return (
        _Block(equal_kind, np.flatnonzero(is_equal), matrix, lower),
        _Block(
            lower_kind, np.flatnonzero((lower > -infinity) & ~is_equal), -matrix, -lower
        ),
        _Block(
            upper_kind, np.flatnonzero((upper < infinity) & ~is_equal), matrix, upper
        ),
    )


def _centres(cones: list[Cone]) -> list[Float[np.ndarray, "2 dim"]]:
    """Each cone's interior point and its dual, computed once for equal cones."""
    known = {}
    centres = []
    for cone in cones:
        leaves, structure = jax.tree.flatten(cone)
        key = structure, *(np.asarray(leaf).tobytes() for leaf in leaves)
        if key not in known:
            point = jnp.asarray(cone.interior_point(), float)
            known[key] = np.array((point, -cone.gradient(point)), float)
        centres.append(known[key])
    return centres


def _scales(G: csr_array, h: Vector, owner: Indices, n: int) -> tuple[Vector, Vector]:
    """Ruiz's scaling, with one factor for a cone's rows, and then one unit for `x`."""
    entries = abs(G).tocoo()
    m = h.size
    i = owner[entries.row]
    j = entries.col
    rows = np.ones(m)
    columns = np.ones(n)
    # A row with one entry suits any scale, so it has no say in its column's.
    shared = np.bincount(i, minlength=m)[i] > 1
    for _ in range(_RUIZ_SWEEPS):
        scaled = entries.data * rows[i] * columns[j]
        rows /= np.sqrt(_largest(m, i, scaled))
        columns /= np.sqrt(_largest(n, j[shared], scaled[shared]))
    rows = 1 / _largest(m, i, entries.data * columns[j])[owner]
    # A side may be noise, or stand for infinity. So only a common size is removed.
    sides = np.abs(rows * h)[h != 0]
    unit = np.clip(1, sides.min(), sides.max()) if sides.size else 1
    return rows / unit, columns * unit


def _largest(size: int, places: Indices, values: Vector) -> Vector:
    """The largest value at each place, or 1 where there is none."""
    top = np.zeros(size)
    np.maximum.at(top, places, values)
    return np.where(top > 0, top, 1)
