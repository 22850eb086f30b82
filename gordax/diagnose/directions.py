"""Dependent equalities, and directions in which `x` can move for ever."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, vstack

from ..linalg.nullspace import null_space
from ..model.snapshot import Snapshot, Vector, height
from ..shapes import Indices
from .constraints import Constraints
from .phrases import Terms
from .programs import Programs, Undecided, without_noise


class Dependence(NamedTuple):
    """An equality whose row is a combination of others."""

    name: str
    combination: Terms
    is_consistent: bool
    """Whether the right-hand sides agree."""


class Direction(NamedTuple):
    """A change of some variables, by name and in the user's units."""

    steps: Terms
    descends: bool
    is_line: bool
    """Whether the opposite change is feasible too."""


def scaled_steps(data: Snapshot, places: Indices, steps: Vector) -> Terms:
    """The steps of the variables at `places`, over the largest."""
    shares = (steps / np.abs(steps).max(initial=0)).tolist()
    return dict(zip(map(data.variable, places), shares, strict=True))


def dependences(data: Snapshot, constraints: Constraints) -> Iterator[Dependence]:
    b = data.vectors.get("b", np.zeros(0))
    space = null_space(csr_array(constraints.G[: b.size].T), constraints.rounding)
    for rows, weights in space.vectors():
        weights = weights * constraints.rows[rows]
        terms = weights * b[rows]
        consistent = abs(terms.sum()) <= constraints.rounding * np.abs(terms).sum()
        *others, last = (data.row("A", k) for k in rows)
        combined = dict(zip(others, -weights[:-1] / weights[-1], strict=True))
        yield Dependence(last, combined, bool(consistent))
    if not space.complete:
        raise Undecided


def lines(data: Snapshot, constraints: Constraints) -> Iterator[Direction]:
    """Directions that neither a constraint nor `P` sees."""
    seen = csr_array(vstack([constraints.G, _curvature(data, constraints)]))
    space = null_space(seen, constraints.rounding)
    c = data.vectors["c"]
    for places, steps in space.vectors():
        steps = steps * constraints.columns[places]
        terms = c[places] * steps
        descends = abs(terms.sum()) > constraints.rounding * np.abs(terms).sum()
        sign = -np.sign(terms.sum()) if descends else np.sign(steps[0])
        yield Direction(
            scaled_steps(data, places, sign * steps), descends, is_line=True
        )
    if not space.complete:
        raise Undecided


def rays(
    data: Snapshot, constraints: Constraints, programs: Programs
) -> Iterator[Direction]:
    """The direction of least cost in which some slack grows, unless its cost rises."""
    p = constraints.equalities
    G = constraints.G[p:]
    held = csr_array(vstack([constraints.G[:p], _curvature(data, constraints)]))
    if _is_boxed(constraints) or G.nnz == 0:
        return
    space = null_space(held, constraints.rounding)
    if space.complete and not space.blocks:
        return

    c = data.vectors["c"] * constraints.columns
    c = c / (np.abs(c).max() or 1)
    # The slacks grow by 1 in all, and the rows in `held` do not change.
    growth = csr_array(-(G.T @ constraints.normal[p:])[None])
    A = csr_array(vstack([growth, held]))
    b = np.r_[1, np.zeros(height(held))]
    optimum = programs.minimise(c, coo_array(G), 0 * constraints.h[p:], A, b)
    if optimum is None:
        return

    rounding = max(constraints.rounding, programs.noise)
    d = without_noise(optimum.x, rounding)
    tolerance = rounding * (np.abs(c) @ np.abs(d))
    if constraints.curved and (G[constraints.linear - p :] @ d).any():
        tolerance += programs.noise * np.abs(d).max()
    if c @ d <= tolerance:
        steps = scaled_steps(data, np.flatnonzero(d), (d * constraints.columns)[d != 0])
        yield Direction(steps, c @ d < -tolerance, is_line=False)


def _is_boxed(constraints: Constraints) -> bool:
    """Whether every variable has both bounds."""
    bounds = np.bincount([k for kind, k in constraints.sources if kind in ("lb", "ub")])
    return bool(np.count_nonzero(bounds == 2) == constraints.columns.size)


def _curvature(data: Snapshot, constraints: Constraints) -> csr_array:
    """The rows of `P` that are not zero, scaled."""
    n = constraints.columns.size
    P = data.matrices.get("P", csr_array((n, n)))
    P = csr_array((P + P.T) @ diags_array(constraints.columns))
    sizes = abs(P).max(axis=1).toarray().ravel()
    return csr_array(diags_array(1 / np.where(sizes > 0, sizes, 1)) @ P)[sizes > 0]
