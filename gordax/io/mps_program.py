"""What the entries of an MPS or QPS file mean."""

import math
from array import array

import numpy as np
from scipy.sparse import csr_array

from ..cones import Nonnegative
from ..problem import Names
from .errors import Refusal, quote
from .model import Model, Vector, sparse
from .mps_fields import RANGE_SUFFIX
from .numbers import INFINITE


class LinearProgram:
    """Named rows and columns, with a quadratic cost, gathered entry by entry."""

    def __init__(self):
        self.name, self.objective, self.sense = "", "", 1
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds: list[str] = []
        self.values, self.places = array("d"), array("i")
        self.quadratic: dict[tuple[int, int], float] = {}
        self.triangle: set[tuple[int, int]] = set()
        self.sides: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.may_be_zero: list[int] = []

    def row(self, name: str) -> int:
        if name not in self.rows:
            raise Refusal(f"unknown row {quote(name)}")
        return self.rows[name]

    def column(self, name: str) -> int:
        if name not in self.columns:
            raise Refusal(f"unknown column {quote(name)}")
        return self.columns[name]

    def choose_objective(self, name: str) -> None:
        if self.rows:
            raise Refusal("OBJNAME must come before ROWS")
        self.objective = name

    def add_row(self, kind: str, name: str) -> None:
        if name in self.rows:
            raise Refusal(f"the row {quote(name)} is declared twice")
        if name == self.objective and kind != "N":
            raise Refusal(f"the objective {quote(name)} must be a row of type N")
        if kind == "N" and not self.objective:
            self.objective = name
        self.rows[name] = len(self.kinds)
        self.kinds.append(kind)

    def add_entry(self, column: str, row: str, value: float) -> None:
        index = self.columns.setdefault(column, len(self.columns))
        self.places.extend((self.row(row), index))
        self.values.append(value)

    def add_quadratic(self, one: str, other: str, value: float, triangle: bool) -> None:
        """An entry of `P`. One of a triangle stands for its mirror image too."""
        i, j = self.column(one), self.column(other)
        places = [(i, j)]
        if triangle and i != j:
            if (j, i) in self.triangle:
                raise Refusal(
                    f"the pair {quote(one)}, {quote(other)} is given in both orders; "
                    "list one triangle, or call the section QMATRIX"
                )
            self.triangle.add((i, j))
            places.append((j, i))
        for place in places:
            self.quadratic[place] = self.quadratic.get(place, 0.0) + value

    def set_side(self, row: int, value: float) -> None:
        if math.isinf(value) and self.kinds[row] != ("L" if value > 0 else "G"):
            raise Refusal(
                f"a row of type {self.kinds[row]} cannot have the RHS {value}"
            )
        self.sides[row] = value

    def set_range(self, row: int, value: float) -> None:
        self.ranges[row] = value

    def set_bound(self, kind: str, column: int, value: float) -> None:
        lower, upper = {
            "LO": (value, None),
            "LI": (value, None),
            "UP": (None, value),
            "UI": (None, value),
            "SC": (None, value or math.inf),
            "FX": (value, value),
            "FR": (-math.inf, math.inf),
            "MI": (-math.inf, None),
            "PL": (None, math.inf),
            "BV": (0.0, 1.0),
        }[kind]
        if lower == math.inf or upper == -math.inf:
            raise Refusal(f"a bound of type {kind} cannot be {value}")
        if lower is not None:
            self.lower[column] = lower
        if upper is not None:
            self.upper[column] = upper
        if kind == "SC":
            self.may_be_zero.append(column)

    def to_model(self) -> Model:
        n, (i, j) = len(self.columns), np.asarray(self.places).reshape(-1, 2).T
        matrix = sparse(np.asarray(self.values), i, j, (len(self.rows), n))
        model = Model.unconstrained(np.zeros(n))
        if self.objective:
            row = self.row(self.objective)
            model.c = self.sense * matrix[[row]].toarray().ravel()
            model.offset = -self.sense * self.sides.get(row, 0.0) + 0.0
        i, j = np.array(list(self.quadratic), int).reshape(-1, 2).T
        model.P = self.sense * sparse(list(self.quadratic.values()), i, j, (n, n))
        model.lb, model.ub = self._bounds()
        equalities, inequalities = self._constraints()
        model.A, model.b, named_A = _gather(matrix, equalities)
        model.G, model.h, named_G = _gather(matrix, inequalities)
        model.cones = [Nonnegative(len(inequalities))] if inequalities else []
        model.sense = self.sense
        columns = tuple(self.columns)
        model.names = Names(self.name, self.objective, columns, named_A, named_G)
        return model

    def _bounds(self) -> tuple[Vector, Vector]:
        ub = np.full(len(self.columns), np.inf)
        ub[list(self.upper)] = list(self.upper.values())
        lb = np.where(ub < 0, -np.inf, 0.0)
        lb[list(self.lower)] = list(self.lower.values())
        either = self.may_be_zero
        lb[either], ub[either] = np.minimum(lb[either], 0), np.maximum(ub[either], 0)
        return lb, ub

    def _constraints(self) -> tuple[list["_Row"], list["_Row"]]:
        equalities, inequalities = [], []
        for (name, row), kind in zip(self.rows.items(), self.kinds, strict=True):
            if kind == "N":
                continue
            side = self.sides.get(row, 0.0)
            width = self.ranges.get(row, 0.0 if kind == "E" else math.inf)
            if width == 0 and abs(side) < math.inf:
                equalities.append((name, row, 1, side))
                continue
            sign = 1 if kind == "L" or (kind == "E" and width < 0) else -1
            inequalities.append((name, row, sign, sign * side))
            if abs(width) < INFINITE and abs(side) < INFINITE:
                far = abs(width) - sign * side
                inequalities.append((name + RANGE_SUFFIX, row, -sign, far))
        return equalities, inequalities


_Row = tuple[str, int, int, float]
"""A constraint's name, its row in the file, that row's sign, and its right side."""


def _gather(
    matrix: csr_array, constraints: list[_Row]
) -> tuple[csr_array, Vector, tuple[str, ...]]:
    names, rows, signs, sides = ([row[k] for row in constraints] for k in range(4))
    count, height = len(constraints), len(matrix.indptr) - 1
    chosen = sparse(np.array(signs), np.arange(count), np.array(rows), (count, height))
    return csr_array(chosen @ matrix), np.array(sides, float), tuple(map(str, names))
