"""Sort the rows of constraints into the blocks of a `Problem`, and find their duals again."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY
from ..model.solution import Solution
from ..trees import Indices
from .polynomial import Coefficients, Term
from .polynomial.values import alike, is_constant, joined, module_of, placed, taken


class Share(NamedTuple):
    """Some entries of a constraint's dual get `weights * solution.field[places]`."""

    entries: Indices
    field: str
    places: Indices
    weights: Any


class Rows(NamedTuple):
    """Some entries of a constraint, as `matrix @ x + constant`."""

    matrix: Coefficients
    constant: Any
    entries: Indices
    labels: np.ndarray
    """The name of each entry of the whole constraint."""

    @staticmethod
    def of(term: Term, name: str) -> "Rows":
        labels = np.array(entry_names(name, term.shape), object)
        return Rows(
            term.coefficients, term.constant.ravel(), np.arange(term.size), labels
        )

    def take(self, kept: Indices) -> "Rows":
        matrix = self.matrix.take(kept)
        constant = taken(self.constant, kept)
        return Rows(matrix, constant, self.entries[kept], self.labels)

    def less(self, other: Term) -> "Rows":
        constant = minus(self.constant, other.constant.ravel())
        return self._replace(
            matrix=self.matrix + -other.coefficients, constant=constant
        )


class Blocks:
    """The rows of `A`, `G` and `C`, the bounds, and any slack variables of soft cones."""

    def __init__(self, columns: list[str]):
        self.columns = columns
        self.rows: dict[str, list[Coefficients]] = dict(A=[], G=[], C=[])
        self.sides: dict[str, list[Any]] = collections.defaultdict(list)
        self.names: dict[str, list[str]] = dict(A=[], G=[], C=[])
        self.bounded: dict[str, dict[int, str]] = dict(lb={}, ub={})
        """The name of each bound by its variable, in the order of `sides`."""
        self.cones: list[Cone] = []
        self.soft_cones: list[int] = []
        self.given: set[str] = set()
        """Which of `l`, `u` and `penalty` some row of `C` has."""

    def add_equalities(self, rows: Rows) -> list[Share]:
        return [Share(rows.entries, "y", self._add("A", rows, b=-rows.constant), 1)]

    def add_limits(
        self, rows: Rows, lower: Any, upper: Any, penalty: Any
    ) -> list[Share]:
        """`lower ≤ rows ≤ upper`, with `None` for a limit that is absent.

        The dual is that of the upper side less that of the lower.
        """
        limits = {
            k: minus(v.ravel(), rows.constant)
            for k, v in ((-1, lower), (1, upper))
            if v is not None
        }
        if penalty is not None:
            return self._add_ranges(rows, limits, penalty.ravel())
        shares, rest = self._add_bounds(rows, limits)
        rows = rows.take(rest)
        limits = {k: taken(v, rest) for k, v in limits.items()}
        if len(limits) == 2:
            return shares + self._add_ranges(rows, limits, None)
        ((sign, limit),) = limits.items()
        rows = rows if sign > 0 else rows._replace(matrix=-rows.matrix)
        self.cones += [Nonnegative(rest.size)] if rest.size else []
        return [
            *shares,
            Share(rows.entries, "z", self._add("G", rows, h=sign * limit), sign),
        ]

    def add_cones(
        self, rows: Rows, cones: list[Cone], penalty: Any, name: str
    ) -> list[Share]:
        matrix = rows.matrix
        if penalty is not None and cones:
            self.soft_cones += range(len(self.cones), len(self.cones) + len(cones))
            matrix += self._add_slacks(cones, penalty, name)
        self.cones += cones
        places = self._add("G", rows._replace(matrix=-matrix), h=rows.constant)
        return [Share(rows.entries, "z", places, 1)]

    def bounds(self, side: str) -> Any:
        places = np.array([*self.bounded[side]], int)
        fill = np.inf if side == "ub" else -np.inf
        if not places.size:
            return None
        return placed(joined(self.sides[side]), places, len(self.columns), fill)

    def _add(self, block: str, rows: Rows, **sides: Any) -> Indices:
        """The places of the rows in their block."""
        start = len(self.names[block])
        if rows.entries.size:
            self.rows[block].append(rows.matrix)
            self.names[block] += rows.labels[rows.entries].tolist()
            for side, values in sides.items():
                self.sides[side].append(values)
        return start + np.arange(rows.entries.size)

    def _add_ranges(
        self, rows: Rows, limits: dict[int, Any], penalty: Any
    ) -> list[Share]:
        given = dict(l=limits.get(-1), u=limits.get(1), penalty=penalty)
        size = rows.entries.size
        if not size:
            return []
        self.given |= {name for name, value in given.items() if value is not None}
        sides = {
            name: np.full(size, -np.inf if name == "l" else np.inf) if v is None else v
            for name, v in given.items()
        }
        places = self._add("C", rows, **sides)
        return [
            Share(rows.entries, "z_u", places, 1),
            Share(rows.entries, "z_l", places, -1),
        ]

    def _add_bounds(
        self, rows: Rows, limits: dict[int, Any]
    ) -> tuple[list[Share], Indices]:
        """Each row that is a bare variable, or its negative, becomes a bound if that has none
        yet. Returns the other rows too."""
        matrix = rows.matrix
        shares = []
        if not is_constant(matrix.values) or matrix.values.dtype.kind != "i":
            return [], np.arange(matrix.height)
        bare = matrix.where(
            (matrix.counts[matrix.rows] == 1) & (abs(matrix.values) == 1)
        )
        free = np.isin(
            np.arange(bare.size), np.unique(bare.columns, return_index=True)[1]
        )
        for sign, side in itertools.product(limits, ("lb", "ub")):
            is_side = (sign * bare.values > 0) == (side == "ub")
            free &= ~(is_side & np.isin(bare.columns, [*self.bounded[side]]))
        for (sign, limit), side in itertools.product(limits.items(), ("lb", "ub")):
            own = bare.where(free & ((sign * bare.values > 0) == (side == "ub")))
            if own.size:
                entries = rows.entries[own.rows]
                self.bounded[side] |= zip(
                    own.columns.tolist(), rows.labels[entries], strict=True
                )
                values, signs = alike(taken(limit, own.rows), own.values)
                self.sides[side].append(values * signs)
                shares.append(Share(entries, f"z_{side}", own.columns, sign))
        return shares, np.setdiff1d(np.arange(matrix.height), bare.rows[free])

    def _add_slacks(self, cones: list[Cone], penalty: Any, name: str) -> Coefficients:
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
            self.bounded[side] |= dict(enumerate(labels, first))
            self.sides[side].append(limit)
        known = {id(cone): cone for cone in cones}
        directions = {key: _direction(cone) for key, cone in known.items()}
        values = joined([directions[id(cone)] for cone in cones])
        rows = np.arange(values.size)
        return Coefficients.of(rows, first + rows // cones[0].dim, values, rows.size)


def dual(
    shares: Sequence[Share], size: int, solution: Solution
) -> Float[Array, " size"]:
    total = jnp.zeros(size, solution.x.dtype)
    for entries, field, places, weights in shares:
        if entries.size:
            total += weights * placed(
                taken(getattr(solution, field), places), entries, size
            )
    return total


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as `x[3,1]`."""
    indices = itertools.product(*(map(str, range(size)) for size in shape))
    return [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]


def minus(a: Any, b: Any) -> Any:
    a, b = alike(a, b)
    return a - b


def _direction(cone: Cone) -> Any:
    point = cone.interior_point()
    point = point if isinstance(point, np.ndarray) else jnp.asarray(point)
    return point / abs(point).max()
