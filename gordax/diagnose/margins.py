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

from .constraints import Constraints, Vector
from .programs import Programs, Undecided

Chosen = Bool[np.ndarray, " sources"]

_LEAST_GIVE = 1e-8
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
        yield (kept := self._whole.limiting)
        if not self._constraints.curved:
            return  # A vertex of the duals is irreducible (Gleeson and Ryan, 1990).
        for source in np.flatnonzero(kept):
            others = kept & (np.arange(kept.size) != source)
            if kept[source] and others.any():
                margin = self._margin(others, others, 0)
                if margin.sign < 0:
                    yield (kept := margin.limiting)

    def tight(self) -> Iterator[Chosen]:
        """Groups of inequalities that the constraints, if feasible, leave no room."""
        # Rows without room get a little, or their rounding would squeeze the others.
        give = max(self._constraints.doubt / 10, _LEAST_GIVE) * (1 + np.abs(self._h))
        give += 2 * max(-self._whole.room, 0)
        open_ = np.arange(self._every.size) >= self._constraints.equalities
        while open_.any():
            margin = self._whole
            if not open_.all():
                margin = self._margin(self._every, open_, give * ~open_[self._owner])
            if margin.sign > 0 and margin.room > 100 * give.min():
                return
            if not (margin.limiting & open_).any():
                raise Undecided
            if margin.sign <= 0:
                yield margin.limiting & open_
            open_ = open_ & ~margin.limiting

    def _margin(self, kept: Chosen, asked: Chosen, give: Vector | float) -> Margin:
        """The room of those `asked`, among those `kept`. Every call has the same shapes."""
        G = self._G
        h = self._h
        owner = self._owner
        noise = self._programs.noise
        (m, n), in_force = G.shape, kept[owner]  # pyright: ignore
        weights = self._centre * asked[owner]
        # The first row is t ≤ 1.
        places = np.r_[G.row + 1, : m + 1], np.r_[G.col, np.full(m + 1, n)]
        values = np.r_[G.data * in_force[G.row], 1, weights]
        side = np.where(in_force, h + give * self._centre, self._centre)
        cost = np.r_[np.zeros(n), -1]
        A = csr_array((0, n + 1))
        b = np.zeros(0)
        widened = coo_array((values, places), (m + 1, n + 1))
        if not (found := self._programs.minimise(cost, widened, np.r_[1, side], A, b)):
            raise Undecided
        x, duals = found
        room = float(x[-1])
        z = duals[1:]
        if duals[0] > 0.5:
            return Margin(room, ~self._every, 1)
        doubt = max(self._constraints.doubt, noise)
        shares = np.bincount(owner, z * self._centre, kept.size)
        limiting = kept & (shares > doubt * shares[asked].max())
        terms = (z * h)[limiting[owner]]
        slack = doubt * np.abs(terms).sum()
        slack += noise * limiting[self._constraints.linear :].any()
        sign = 0 if abs(terms.sum()) <= slack else int(np.sign(terms.sum()))
        # What the dropped duals add to the room must not overturn the verdict.
        return Margin(room, limiting, 1 if z @ h > max(slack, noise) else sign)
