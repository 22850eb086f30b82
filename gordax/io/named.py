"""A program of named rows and columns, which is what MPS and LP files state."""

import math
from array import array
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..cones import Nonnegative, SecondOrder
from ..model.problem import INFINITY, Names
from ..model.snapshot import height
from . import quadratic
from .errors import Refusal, WarningLog, quote, refuse_unrelaxed
from .model import Model, Vector, row_entries, sparse, starts
from .quadratic import Terms

RANGE_SUFFIX = ":range"
"""Added to the name of a ranged row, to name its second inequality."""

COST = -1
"""Stands for the objective's row, which a file with a quadratic cost may lack."""


class _Side(NamedTuple):
    """One limit of a row: `sign · row ≤ value`, or an equality."""

    name: str
    row: int
    sign: int
    value: float


class NamedProgram:
    """Gathered entry by entry. A reader keeps `line` at the place that it has reached."""

    def __init__(self):
        self.name = ""
        self.sense = 1
        self.line = 0
        self.warning_log = WarningLog()
        self.objective: int | None = None
        self.rows: list[str] = []
        self.kinds: list[str] = []  # N, E, L or G, as in MPS.
        self.columns: dict[str, int] = {}
        self.values = array("d")
        self.places = array("i")
        # For each row, the H of its ½xᵀHx, and the line where that begins.
        self.hessians: dict[int, dict[tuple[int, int], float]] = defaultdict(dict)
        self.hessian_lines: dict[int, int] = {}
        self.sides: dict[int, float] = {}
        self.far_sides: dict[int, float] = {}  # The other limit of an L or G row.
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        # For each kind of discrete variable, the line that made each column so.
        self.discrete: dict[str, dict[str, int]] = defaultdict(dict)

    def warn(self, template: str, *names: str) -> None:
        self.warning_log.add(self.line, template, *names)

    def add_row(self, kind: str, name: str) -> int:
        self.rows.append(name)
        self.kinds.append(kind)
        return len(self.rows) - 1

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def late_column(self, name: str, section: str) -> int:
        """A column that should be known by now."""
        if name not in self.columns:
            cause = "the column {} first appears in {}, so it is a new variable"
            self.warn(cause + " that is in no row; check its spelling", name, section)
        return self.column(name)

    def add_entry(self, row: int, column: int, value: float) -> None:
        self.places.extend((row, column))
        self.values.append(value)

    def add_curvature(self, row: int, i: int, j: int, value: float) -> None:
        self.hessian_lines.setdefault(row, self.line)
        hessian = self.hessians[row]
        hessian[i, j] = hessian.get((i, j), 0.0) + value

    def assign(
        self, table: dict[int, float], key: int, value: float, what: str, name: str
    ) -> None:
        """Set a right side, a range or a bound, of which there should be one."""
        old = table.get(key, value)
        if old != value and abs(old) < INFINITY:
            self.warn(f"the {what} of {{}} is given twice; the last counts", name)
        table[key] = value

    def set_side(self, row: int, value: float) -> None:
        kind = self.kinds[row]
        if math.isinf(value) and kind != ("L" if value > 0 else "G"):
            raise Refusal(f"a row of type {kind} cannot have the RHS {value}")
        self.assign(self.sides, row, value, "right side", self.rows[row])

    def set_bounds(self, name: str, lower: float | None, upper: float | None) -> None:
        if lower == math.inf or upper == -math.inf:
            which = "lower bound inf" if lower == math.inf else "upper bound -inf"
            raise Refusal(f"{quote(name)} cannot have the {which}")
        if lower is not None:
            self.assign(self.lower, self.columns[name], lower, "lower bound", name)
        if upper is not None:
            self.assign(self.upper, self.columns[name], upper, "upper bound", name)

    def make_discrete(self, kind: str, name: str) -> None:
        self.discrete[kind].setdefault(name, self.line)

    def to_model(self, relax: bool) -> Model:
        if not relax:
            self._refuse_discrete()
        n = len(self.columns)
        i, j = np.asarray(self.places).reshape(-1, 2).T
        matrix = sparse(np.asarray(self.values), i, j, (len(self.rows), n))
        model = Model.unconstrained(np.zeros(n))
        objective = ""
        if self.objective is not None:
            objective = self.rows[self.objective]
            model.c = self.sense * matrix[[self.objective]].toarray().ravel()
            model.offset = -self.sense * self.sides.get(self.objective, 0.0) + 0.0
        model.P = sparse(*self._hessian(COST, self.sense), (n, n))
        model.lb, model.ub = self._bounds()
        equalities, linear, curved = self._constraints()
        model.A, model.b, named_A = _gather(matrix, equalities)
        model.G, model.h, named_G = _gather(matrix, linear)
        model.cones = [Nonnegative(len(linear))] if linear else []
        named_G += self._add_cones(model, matrix, curved)
        model.sense = self.sense
        model.warning_log = self.warning_log
        model.names = Names(self.name, objective, tuple(self.columns), named_A, named_G)
        return model

    def _refuse_discrete(self) -> None:
        for kind, columns in self.discrete.items():
            if columns:
                line = min(columns.values())
                raise refuse_unrelaxed(f"{kind} variables", list(columns), line)

    def _hessian(self, row: int, sign: int) -> Terms:
        hessian = self.hessians.get(row, {})
        i, j = np.array(list(hessian), int).reshape(-1, 2).T
        return Terms(sign * np.array(list(hessian.values()), float), i, j)

    def _bounds(self) -> tuple[Vector, Vector]:
        lb = np.zeros(len(self.columns))
        ub = np.full(len(self.columns), np.inf)
        lb[list(self.lower)] = list(self.lower.values())
        ub[list(self.upper)] = list(self.upper.values())
        either = [self.columns[name] for name in self.discrete["semi-continuous"]]
        lb[either] = np.minimum(lb[either], 0)
        ub[either] = np.maximum(ub[either], 0)
        binary = [self.columns[name] for name in self.discrete["binary"]]
        lb[binary] = np.maximum(lb[binary], 0)
        ub[binary] = np.minimum(ub[binary], 1)
        return lb, ub

    def _constraints(self) -> tuple[list[_Side], list[_Side], list[_Side]]:
        """The equalities, the linear inequalities and the quadratic ones."""
        equalities = []
        linear = []
        curved = []
        for row, (name, kind) in enumerate(zip(self.rows, self.kinds, strict=True)):
            if kind == "N":
                continue
            side = self.sides.get(row, 0.0)
            sign = -1 if kind == "G" else 1
            far = side if kind == "E" else self.far_sides.get(row, -sign * math.inf)
            limits = [_Side(name, row, sign, sign * side)]
            if -sign * far < INFINITY:
                limits.append(_Side(name + RANGE_SUFFIX, row, -sign, -sign * far))
            if row in self.hessians and self._hessian(row, 1).merged().values.size:
                curved += [limit for limit in limits if limit.value < INFINITY]
            elif far == side:
                equalities.append(_Side(name, row, 1, side))
            else:
                linear += limits
        return equalities, linear, curved

    def _add_cones(
        self, model: Model, matrix: csr_array, curved: list[_Side]
    ) -> tuple[str, ...]:
        """Append a cone for each quadratic row, and give the names of the cones' rows."""
        if not curved:
            return ()
        blocks = [self._cone(model, matrix, side) for side in curved]
        names = []
        for side, block in zip(curved, blocks, strict=True):
            names += [side.name, *(f"{side.name}:{k}" for k in range(1, len(block.h)))]
        ends = starts([len(block.h) for block in blocks])
        stacked = Terms.join(map(Terms.lowered, (b.G for b in blocks), ends))
        G = sparse(*stacked, (ends[-1], len(model.c)))
        h = np.concatenate([block.h for block in blocks])
        model.add_rows(G, h, [SecondOrder(len(block.h)) for block in blocks])
        return tuple(names)

    def _cone(self, model: Model, matrix: csr_array, side: _Side) -> quadratic.Block:
        columns, linear = row_entries(matrix, side.row)
        H = self._hessian(side.row, side.sign)
        stated = quadratic.Row(H, columns, side.sign * linear, side.value)
        line = self.hessian_lines[side.row]
        try:
            block = quadratic.to_cone(stated, model.lb, model.ub)
        except Refusal as refusal:
            cause = f"the quadratic row {quote(self.rows[side.row])} {refusal.cause}"
            raise Refusal(cause, line) from None
        if block.rounded:
            cause = "the row {} is convex only to rounding; its diagonal is raised"
            self.warning_log.add(line, cause, side.name)
        return block


def _gather(
    matrix: csr_array, sides: list[_Side]
) -> tuple[csr_array, Vector, tuple[str, ...]]:
    """The signed rows of these limits, their values and their names."""
    signs = [float(side.sign) for side in sides]
    rows = [side.row for side in sides]
    chosen = sparse(signs, np.arange(len(sides)), rows, (len(sides), height(matrix)))
    values = np.array([side.value for side in sides], float)
    return csr_array(chosen @ matrix), values, tuple(side.name for side in sides)
