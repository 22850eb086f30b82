"""Dependent equalities, and directions in which `x` can move for ever."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, vstack

from ..linalg.nullspace import null_space
from ..model.snapshot import Snapshot
from ..trees import Indices
from .constraints import Constraints, Vector
from .programs import Programs, Undecided, without_noise


class Dependence(NamedTuple):
    """The last of these rows of `A` is the sum of the others times `weights`."""

    rows: Indices
    weights: Vector
    consistent: bool


class Direction(NamedTuple):
    """A change of the variables at `places`, in the user's units."""

    places: Indices
    steps: Vector
    descends: bool
    line: bool
    """Whether the opposite change is feasible too."""


def dependences(data: Snapshot, constraints: Constraints) -> Iterator[Dependence]:
    b = data.fields.get("b", np.zeros(0))
    space = null_space(csr_array(constraints.G[: b.size].T), constraints.doubt)
    for rows, weights in space.vectors():
        weights = weights * constraints.rows[rows]
        terms = weights * b[rows]
        consistent = abs(terms.sum()) <= constraints.doubt * np.abs(terms).sum()
        yield Dependence(rows, -weights[:-1] / weights[-1], bool(consistent))
    if not space.complete:
        raise Undecided


def lines(data: Snapshot, constraints: Constraints) -> Iterator[Direction]:
    """Directions that neither a constraint nor `P` sees."""
    seen = csr_array(vstack([constraints.G, _curvature(data, constraints)]))
    space, c = null_space(seen, constraints.doubt), data.fields["c"]
    for places, steps in space.vectors():
        steps = steps * constraints.columns[places]
        terms = c[places] * steps
        descends = abs(terms.sum()) > constraints.doubt * np.abs(terms).sum()
        sign = -np.sign(terms.sum()) if descends else np.sign(steps[0])
        yield Direction(places, sign * steps / np.abs(steps).max(), descends, line=True)
    if not space.complete:
        raise Undecided


def rays(
    data: Snapshot, constraints: Constraints, programs: Programs
) -> Iterator[Direction]:
    """The direction of least cost in which some slack grows, unless its cost rises."""
    p, P = constraints.equalities, _curvature(data, constraints)
    fixed, G = csr_array(vstack([constraints.G[:p], P])), constraints.G[p:]
    boxed = np.bincount([k for kind, k in constraints.sources if kind in ("lb", "ub")])
    if np.count_nonzero(boxed == 2) == constraints.columns.size or G.nnz == 0:
        return
    space = null_space(fixed, constraints.doubt)
    if space.complete and not space.blocks:
        return
    c = data.fields["c"] * constraints.columns
    c = c / (np.abs(c).max() or 1)
    growth = csr_array(-(G.T @ constraints.normal[p:])[None])
    b = np.r_[1, np.zeros(fixed.shape[0])]  # pyright: ignore
    A, h = csr_array(vstack([growth, fixed])), 0 * constraints.h[p:]
    found = programs.minimise(c, coo_array(G), h, A, b)
    if found is None:
        return
    doubt = max(constraints.doubt, programs.noise)
    d = without_noise(found.x, doubt)
    slack = doubt * (np.abs(c) @ np.abs(d))
    if constraints.curved and (G[constraints.linear - p :] @ d).any():
        slack += programs.noise * np.abs(d).max()
    if c @ d <= slack:
        places = np.flatnonzero(d)
        steps = (d * constraints.columns)[places]
        yield Direction(places, steps / np.abs(steps).max(), c @ d < -slack, line=False)


def _curvature(data: Snapshot, constraints: Constraints) -> csr_array:
    """The rows of `P` that are not zero, scaled."""
    n = constraints.columns.size
    P = data.fields.get("P", csr_array((n, n)))
    P = csr_array((P + P.T) @ diags_array(constraints.columns))
    sizes = abs(P).max(axis=1).toarray().ravel()
    return csr_array(diags_array(1 / np.where(sizes > 0, sizes, 1)) @ P)[sizes > 0]
