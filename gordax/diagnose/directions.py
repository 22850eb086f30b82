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
from .report import Dependence, Terms


class Direction(NamedTuple):
    """A change of some variables, by name and in the user's units."""

    steps: Terms
    descends: bool
    line: bool
    """Whether the opposite change is feasible too."""


def scaled_steps(data: Snapshot, places: Indices, steps: Vector) -> Terms:
    """The steps of the variables at `places`, over the largest."""
    shares = (steps / np.abs(steps).max(initial=0)).tolist()
    return dict(zip(map(data.variable, places), shares, strict=True))


def dependences(data: Snapshot, constraints: Constraints) -> Iterator[Dependence]:
    b = data.fields.get("b", np.zeros(0))
    space = null_space(csr_array(constraints.G[: b.size].T), constraints.doubt)
    for rows, weights in space.vectors():
        weights = weights * constraints.rows[rows]
        terms = weights * b[rows]
        consistent = abs(terms.sum()) <= constraints.doubt * np.abs(terms).sum()
        *others, last = (data.row("A", k) for k in rows)
        combined = dict(zip(others, -weights[:-1] / weights[-1], strict=True))
        yield last, combined, bool(consistent)
    if not space.complete:
        raise Undecided


def lines(data: Snapshot, constraints: Constraints) -> Iterator[Direction]:
    """Directions that neither a constraint nor `P` sees."""
    seen = csr_array(vstack([constraints.G, _curvature(data, constraints)]))
    space = null_space(seen, constraints.doubt)
    c = data.fields["c"]
    for places, steps in space.vectors():
        steps = steps * constraints.columns[places]
        terms = c[places] * steps
        descends = abs(terms.sum()) > constraints.doubt * np.abs(terms).sum()
        sign = -np.sign(terms.sum()) if descends else np.sign(steps[0])
        yield Direction(scaled_steps(data, places, sign * steps), descends, line=True)
    if not space.complete:
        raise Undecided


def rays(
    data: Snapshot, constraints: Constraints, programs: Programs
) -> Iterator[Direction]:
    """The direction of least cost in which some slack grows, unless its cost rises."""
    p = constraints.equalities
    P = _curvature(data, constraints)
    fixed = csr_array(vstack([constraints.G[:p], P]))
    G = constraints.G[p:]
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
    A = csr_array(vstack([growth, fixed]))
    h = 0 * constraints.h[p:]
    if not (found := programs.minimise(c, coo_array(G), h, A, b)):
        return
    doubt = max(constraints.doubt, programs.noise)
    d = without_noise(found[0], doubt)
    slack = doubt * (np.abs(c) @ np.abs(d))
    if constraints.curved and (G[constraints.linear - p :] @ d).any():
        slack += programs.noise * np.abs(d).max()
    if c @ d <= slack:
        steps = scaled_steps(data, np.flatnonzero(d), (d * constraints.columns)[d != 0])
        yield Direction(steps, c @ d < -slack, line=False)


def _curvature(data: Snapshot, constraints: Constraints) -> csr_array:
    """The rows of `P` that are not zero, scaled."""
    n = constraints.columns.size
    P = data.fields.get("P", csr_array((n, n)))
    P = csr_array((P + P.T) @ diags_array(constraints.columns))
    sizes = abs(P).max(axis=1).toarray().ravel()
    return csr_array(diags_array(1 / np.where(sizes > 0, sizes, 1)) @ P)[sizes > 0]
