"""Sort the rows of constraints into the blocks of a `Problem`, and find their duals again."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY
from ..model.solution import Solution
from ..model.structure import Marks, Structure
from ..shapes import Indices
from .polynomial import Coefficients, Term
from .polynomial.terms import Mask
from .polynomial.values import (
    Value,
    is_constant,
    joined,
    minus,
    module_of,
    placed,
    taken,
    times,
)
from .variables import entry_names

_LOWER = -1
_UPPER = 1
"""The sides of a limit, each by its sign in the dual."""


class DualPart(NamedTuple):
    """Some entries of a constraint's dual get `sign * solution.field[places]`."""

    entries: Indices
    field: str
    places: Indices
    sign: int


class Rows(NamedTuple):
    """Some entries of a constraint, as `matrix @ x + constant`."""

    matrix: Coefficients
    constant: Value
    entries: Indices
    labels: np.ndarray
    """The name of each entry of the whole constraint."""
    support: Mask
    """Where the whole constraint's constant may differ from zero."""

    @staticmethod
    def of(term: Term, name: str) -> "Rows":
        labels = np.array(entry_names(name, term.shape), object)
        return Rows(
            term.coefficients,
            term.constant.ravel(),
            np.arange(term.size),
            labels,
            term.nonzero.ravel(),
        )

    def take(self, kept: Indices) -> "Rows":
        matrix = self.matrix.take(kept)
        constant = taken(self.constant, kept)
        return Rows(matrix, constant, self.entries[kept], self.labels, self.support)

    def less(self, other: Term) -> "Rows":
        constant = minus(self.constant, other.constant.ravel())
        return self._replace(matrix=self.matrix - other.coefficients, constant=constant)


class Blocks:
    """The rows of `A`, `G` and `C`, the bounds, and any slack variables of soft cones."""

    def __init__(self, columns: list[str]):
        self.columns = columns
        self.rows: dict[str, list[Coefficients]] = {"A": [], "G": [], "C": []}
        self.sides: dict[str, list[Value]] = collections.defaultdict(list)
        """The pieces of each vector, by its name in a `Problem`."""
        self.names: dict[str, list[str]] = {"A": [], "G": [], "C": []}
        self.bounded: dict[str, dict[int, str]] = dict(lb={}, ub={})
        """The name of each bound by its variable, in the order of `sides`."""
        self.cones: list[Cone] = []
        self.soft_cones: list[int] = []
        self._zeros_of_h: list[Indices] = []
        self.range_fields: set[str] = set()
        """Which of `l`, `u` and `penalty` some row of `C` has."""

    def add_equalities(self, rows: Rows) -> list[DualPart]:
        places = self._add("A", rows, b=-rows.constant)
        return [DualPart(rows.entries, "y", places, 1)]

    def add_limits(
        self,
        rows: Rows,
        lower: Value | None,
        upper: Value | None,
        penalty: Value | None,
    ) -> list[DualPart]:
        """`lower ≤ rows ≤ upper`, with `None` for a limit that is absent.

        The dual is that of the upper side less that of the lower.
        """
        limits = {
            side: minus(limit.ravel(), rows.constant)
            for side, limit in ((_LOWER, lower), (_UPPER, upper))
            if limit is not None
        }
        if penalty is not None:
            return self._add_ranges(rows, limits, penalty.ravel())
        parts, rest = self._add_bounds(rows, limits)
        rows = rows.take(rest)
        limits = {side: taken(limit, rest) for side, limit in limits.items()}
        if len(limits) == 2:
            return parts + self._add_ranges(rows, limits, None)
        ((side, limit),) = limits.items()
        return [*parts, self._add_inequalities(rows, side, limit)]

    def _add_inequalities(self, rows: Rows, side: int, limit: Value) -> DualPart:
        if side == _LOWER:
            rows = rows._replace(matrix=-rows.matrix)
        if rows.entries.size:
            self.cones.append(Nonnegative(rows.entries.size))
        places = self._add("G", rows, h=side * limit)
        return DualPart(rows.entries, "z", places, side)

    def add_cones(
        self, rows: Rows, cones: list[Cone], penalty: Value | None, name: str
    ) -> list[DualPart]:
        matrix = rows.matrix
        if penalty is not None and cones:
            self.soft_cones += range(len(self.cones), len(self.cones) + len(cones))
            matrix += self._add_slacks(cones, penalty, name)
        self.cones += cones
        places = self._add("G", rows._replace(matrix=-matrix), h=rows.constant)
        self._zeros_of_h.append(places[~rows.support])
        return [DualPart(rows.entries, "z", places, 1)]

    def structure(self) -> Structure:
        """Traced data would hide it from the solver."""
        bounded = np.zeros(len(self.columns), bool)
        bounded[[*self.bounded["lb"], *self.bounded["ub"]]] = True
        constants = np.ones(len(self.names["G"]), bool)
        for zeros in self._zeros_of_h:
            constants[zeros] = False
        return Structure(Marks.of(bounded), Marks.of(constants))

    def bounds(self, side: str) -> Value | None:
        places = np.array([*self.bounded[side]], int)
        fill = np.inf if side == "ub" else -np.inf
        if not places.size:
            return None
        return placed(joined(self.sides[side]), places, len(self.columns), fill)

    def _add(self, block: str, rows: Rows, **sides: Value) -> Indices:
        """The places of the rows in their block."""
        start = len(self.names[block])
        if rows.entries.size:
            self.rows[block].append(rows.matrix)
            self.names[block] += rows.labels[rows.entries].tolist()
            for side, values in sides.items():
                self.sides[side].append(values)
        return start + np.arange(rows.entries.size)

    def _add_ranges(
        self, rows: Rows, limits: dict[int, Value], penalty: Value | None
    ) -> list[DualPart]:
        size = rows.entries.size
        if not size:
            return []
        fields = {"l": limits.get(_LOWER), "u": limits.get(_UPPER), "penalty": penalty}
        sides = {}
        for name, values in fields.items():
            if values is None:
                sides[name] = np.full(size, -np.inf if name == "l" else np.inf)
            else:
                sides[name] = values
                self.range_fields.add(name)
        places = self._add("C", rows, **sides)
        return [
            DualPart(rows.entries, "z_u", places, _UPPER),
            DualPart(rows.entries, "z_l", places, _LOWER),
        ]

    def _add_bounds(
        self, rows: Rows, limits: dict[int, Value]
    ) -> tuple[list[DualPart], Indices]:
        """Each row that is a bare variable, or its negative, becomes a bound if that has none
        yet. Returns the other rows too."""
        matrix = rows.matrix
        if not is_constant(matrix.values) or matrix.values.dtype.kind != "i":
            return [], np.arange(matrix.height)
        is_unit = np.abs(matrix.values) == 1
        bare = matrix.where((matrix.counts[matrix.rows] == 1) & is_unit)
        # A negated variable's upper limit is a lower bound.
        signs = np.asarray(bare.values)
        is_bound = {
            (side, bound): side * signs == bound_side
            for side in limits
            for bound, bound_side in (("lb", _LOWER), ("ub", _UPPER))
        }
        _, first_uses = np.unique(bare.columns, return_index=True)
        is_free = np.isin(np.arange(bare.size), first_uses)
        for (_, bound), flags in is_bound.items():
            is_free &= ~(flags & np.isin(bare.columns, [*self.bounded[bound]]))

        parts = []
        for (side, bound), flags in is_bound.items():
            chosen = bare.where(is_free & flags)
            if chosen.size:
                entries = rows.entries[chosen.rows]
                names = zip(chosen.columns.tolist(), rows.labels[entries], strict=True)
                self.bounded[bound].update(names)
                values = times(taken(limits[side], chosen.rows), chosen.values)
                self.sides[bound].append(values)
                parts.append(DualPart(entries, f"z_{bound}", chosen.columns, side))
        return parts, np.setdiff1d(np.arange(matrix.height), bare.rows[is_free])

    def _add_slacks(self, cones: list[Cone], penalty: Value, name: str) -> Coefficients:
        """A variable for each cone, which moves it along its interior point."""
        first = len(self.columns)
        count = len(cones)
        xp = module_of(penalty)
        labels = entry_names(f"{name}.slack", penalty.shape)
        self.columns = [*self.columns, *labels]
        penalty = penalty.ravel()
        is_hard = penalty >= INFINITY
        self.sides["c"].append(
            xp.where(penalty >= 0, xp.where(is_hard, 0, penalty), np.nan)
        )
        limits = dict(lb=np.zeros(count), ub=xp.where(is_hard, 0, np.inf))
        for side, limit in limits.items():
            self.bounded[side].update(enumerate(labels, first))
            self.sides[side].append(limit)
        distinct = {id(cone): cone for cone in cones}
        directions = {key: _direction(cone) for key, cone in distinct.items()}
        values = joined([directions[id(cone)] for cone in cones])
        rows = np.arange(values.size)
        return Coefficients.of(rows, first + rows // cones[0].dim, values, rows.size)


def dual(
    parts: Sequence[DualPart], size: int, solution: Solution
) -> Float[Array, " size"]:
    total = jnp.zeros(size, solution.x.dtype)
    for entries, field, places, sign in parts:
        if entries.size:
            multipliers = taken(getattr(solution, field), places)
            total += sign * placed(multipliers, entries, size)
    return total


def _direction(cone: Cone) -> Value:
    point = cone.interior_point()
    point = point if isinstance(point, np.ndarray) else jnp.asarray(point)
    return point / abs(point).max()
