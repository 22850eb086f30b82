"""Constraints that conflict, and constraints that force each other tight.

Both come from one problem: find the most room `t` that a set of constraints can have at
once, `h − Gx − te ∈ K`. Its duals mark those that limit it. They conflict if `t < 0`, and
are tight at every feasible point if `t = 0`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.sparse import coo_array, csr_array, vstack

from ..model.snapshot import Vector
from .constraints import Constraints
from .programs import Optimum, Programs, Undecided

Chosen = Bool[np.ndarray, " sources"]

_LEAST_RELAXATION = 1e-8
"""The simplex method's presolve can refute a slab that is thinner than its tolerance."""


class Margin(NamedTuple):
    room: float
    """`t`, up to 1."""
    limiting: Chosen
    sign: int
    """That of `t`, by the terms of the limiting rows alone; 0 within their rounding."""


class Margins:
    def __init__(self, constraints: Constraints, programs: Programs):
        self._constraints = constraints
        self._programs = programs
        p = constraints.equalities
        m = constraints.h.size
        # An equality is two inequalities, so that it too can give way.
        twice = np.r_[:p, :m]
        signs = np.r_[-np.ones(p), np.ones(m)]
        self._G = coo_array(vstack([-constraints.G[:p], constraints.G]))
        self._h = signs * constraints.h[twice]
        self._centre = constraints.centre[twice]
        self._owner = constraints.owner[twice]
        self._every = np.ones(len(constraints.sources), bool)
        self._whole = self._margin(self._every, self._every, 0)

    def conflict(self) -> Iterator[Chosen]:
        """Ever smaller sets that no point satisfies. No part of the last one conflicts."""
        if self._whole.sign >= 0:
            return
        kept = self._whole.limiting
        yield kept
        if not self._constraints.curved:
            return  # A vertex of the duals is irreducible (Gleeson and Ryan, 1990).
        for source in np.flatnonzero(kept):
            others = kept & (np.arange(kept.size) != source)
            if kept[source] and others.any():
                margin = self._margin(others, others, 0)
                if margin.sign < 0:
                    kept = margin.limiting
                    yield kept

    def tight(self) -> Iterator[Chosen]:
        """Groups of inequalities that the constraints, if feasible, leave no room."""
        # Rows without room get a little, or their rounding would squeeze the others.
        relaxation = max(self._constraints.rounding / 10, _LEAST_RELAXATION) * (
            1 + np.abs(self._h)
        )
        relaxation += 2 * max(-self._whole.room, 0)
        untested = np.arange(self._every.size) >= self._constraints.equalities
        while untested.any():
            margin = self._whole
            if not untested.all():
                margin = self._margin(
                    self._every, untested, relaxation * ~untested[self._owner]
                )
            if margin.sign > 0 and margin.room > 100 * relaxation.min():
                return
            if not (margin.limiting & untested).any():
                raise Undecided
            if margin.sign <= 0:
                yield margin.limiting & untested
            untested = untested & ~margin.limiting

    def _margin(
        self, kept: Chosen, asked: Chosen, relaxation: Vector | float
    ) -> Margin:
        """The room of those `asked`, among those `kept`."""
        x, duals = self._most_room(kept, asked, relaxation)
        room = float(x[-1])
        if duals[0] > 0.5:  # Only t ≤ 1 limits it.
            return Margin(room, ~self._every, 1)
        z = duals[1:]
        noise = self._programs.noise
        rounding = max(self._constraints.rounding, noise)
        shares = np.bincount(self._owner, z * self._centre, kept.size)
        limiting = kept & (shares > rounding * shares[asked].max())
        terms = (z * self._h)[limiting[self._owner]]
        tolerance = rounding * np.abs(terms).sum()
        if limiting[self._constraints.linear :].any():
            tolerance += noise
        # What the dropped duals add to the room must not overturn the verdict.
        if z @ self._h > max(tolerance, noise):
            return Margin(room, limiting, 1)
        sign = 0 if abs(terms.sum()) <= tolerance else int(np.sign(terms.sum()))
        return Margin(room, limiting, sign)

    def _most_room(
        self, kept: Chosen, asked: Chosen, relaxation: Vector | float
    ) -> Optimum:
        """Maximise `t`, the last variable, with `t ≤ 1` as the first row.

        Every call has the same shapes.
        """
        m = self._h.size
        n = self._constraints.columns.size
        in_force = kept[self._owner]
        rows = np.r_[self._G.row + 1, : m + 1]
        columns = np.r_[self._G.col, np.full(m + 1, n)]
        weights = self._centre * asked[self._owner]
        values = np.r_[self._G.data * in_force[self._G.row], 1, weights]
        side = np.where(in_force, self._h + relaxation * self._centre, self._centre)
        optimum = self._programs.minimise(
            c=np.r_[np.zeros(n), -1],
            G=coo_array((values, (rows, columns)), (m + 1, n + 1)),
            h=np.r_[1, side],
            A=csr_array((0, n + 1)),
            b=np.zeros(0),
        )
        if optimum is None:
            raise Undecided
        return optimum
