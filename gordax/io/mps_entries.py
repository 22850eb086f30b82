"""What the lines of data in an MPS or QPS file mean."""

import math
from array import array

import numpy as np

from ..model.problem import INFINITY
from .errors import Refusal, quote
from .model import first_repeated
from .named import COST, NamedProgram
from .numbers import number

_REPEATED = "the entry {}, {} is given twice; the values are added"
_SIX_DIGITS = 1e-5
_VALUE = object()
_BOUNDS = {  # The lower bound, the upper one, and what the column becomes.
    "LO": (_VALUE, None, None),
    "UP": (None, _VALUE, None),
    "FX": (_VALUE, _VALUE, None),
    "FR": (-math.inf, math.inf, None),
    "MI": (-math.inf, None, None),
    "PL": (None, math.inf, None),
    "BV": (0.0, 1.0, "integer"),
    "LI": (_VALUE, None, "integer"),
    "UI": (None, _VALUE, "integer"),
    "SC": (None, _VALUE, "semi-continuous"),
    "SI": (None, _VALUE, "semi-continuous"),
}
# A quadratic section lists one triangle or both, of H or of ½H.
QUADRATIC = {
    "QUADOBJ": (True, 1.0),
    "QSECTION": (True, 1.0),
    "QMATRIX": (False, 1.0),
    "QCMATRIX": (False, 2.0),
}


class Entries:
    """A method for each section, which takes the fields of one line."""

    def __init__(self):
        self.program = NamedProgram()
        self.section = ""
        self.rows: dict[str, int] = {}
        self.objective = ""
        self.marked = False
        self.curved = COST  # The row that a quadratic section is about.
        self._lines = array("i")  # The line of each entry of the matrix.
        self._ranges: dict[int, float] = {}
        self._negative: dict[str, int] = {}  # The line of a column's negative bound.
        self._triangle: set[tuple[int, int, int]] = set()
        # For each section, the name of its first set and that of its current one.
        self._sets: dict[str, tuple[str, str]] = {}

    def index(self, row: str) -> int:
        if row not in self.rows:
            raise Refusal(f"unknown row {quote(row)}")
        return self.rows[row]

    def row(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        program = self.program
        if kind == "N" and len(fields) == 6:
            raise Refusal("several objectives, with priorities, are not supported")
        if len(fields) != 2 or kind not in ("N", "E", "L", "G"):
            raise expected("a row's type (N, E, L or G) and name", fields)
        name = fields[1]
        if name in self.rows:
            raise Refusal(f"the row {quote(name)} is declared twice")
        if name == self.objective and kind != "N":
            raise Refusal(f"the objective {quote(name)} must be a row of type N")
        self.rows[name] = program.add_row(kind, name)
        if kind != "N" or self.objective not in ("", name):
            return
        if program.objective is None:
            program.objective = self.rows[name]
        else:
            cause = "the N row {} is dropped: the objective is the first one, {}"
            program.warn(cause, name, program.rows[program.objective])

    def column(self, fields: list[str]) -> None:
        program = self.program
        if len(fields) in (3, 4) and fields[1] not in self.rows:
            label = _unquoted(fields[-2])
            word = _unquoted(fields[-1])
            if label == "MARKER":
                if word == "SOSORG":
                    raise Refusal("special ordered sets (SOSORG) are not supported")
                if word not in ("INTORG", "INTEND") or len(fields) == 4:
                    raise expected("a name, 'MARKER', and 'INTORG' or 'INTEND'", fields)
                self.marked = word == "INTORG"
                return
        if len(fields) not in (3, 5):
            raise expected("a column, then one or two rows with values", fields)
        if self.marked:
            program.make_discrete("integer", fields[0])
        column = program.column(fields[0])
        for k in range(1, len(fields), 2):
            value = number(fields[k + 1])
            program.add_entry(self.index(fields[k]), column, value)
            self._lines.append(program.line)

    def side(self, fields: list[str]) -> None:
        if not 2 <= len(fields) <= 5:
            raise expected("a set, then one or two rows with values", fields)
        named = len(fields) % 2
        program = self.program
        counts = self._in_first_set(fields[0] if named else None)
        for name, token in zip(fields[named::2], fields[named + 1 :: 2], strict=True):
            row = self.index(name)
            value = number(token, infinite=True)
            if counts and self.section == "RHS":
                program.set_side(row, value)
            elif counts and program.kinds[row] == "N":
                program.warn("the range of {} is dropped, as it is an N row", name)
            elif counts:
                program.assign(self._ranges, row, value, "range", name)

    def bound(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        if kind not in _BOUNDS:
            raise Refusal(f"unknown type of bound {quote(fields[0])}")
        *limits, discrete = _BOUNDS[kind]
        label, name, value = self._bound_fields(fields, needs_value=_VALUE in limits)
        if not self._in_first_set(label):
            return
        if discrete == "semi-continuous":
            value = value or math.inf
        self.program.late_column(name, "BOUNDS")
        self.program.set_bounds(name, *(value if v is _VALUE else v for v in limits))
        if discrete:
            self.program.make_discrete(discrete, name)
        if value < 0:
            self._negative.setdefault(name, self.program.line)

    def _bound_fields(
        self, fields: list[str], needs_value: bool
    ) -> tuple[str | None, str, float]:
        """The set, the column and the value. A line may leave out the first or the last."""
        rest = fields[1:]
        columns = self.program.columns
        if len(rest) == 2 and not needs_value:
            has_set = rest[1] in columns or rest[0] not in columns
        else:
            has_set = len(rest) == 3
        fits = (2 if needs_value else 1) <= len(rest) <= 3
        if fits and not has_set and rest[0] not in columns:
            # A field is missing, unless this is a new column in a set without a name.
            sets = self._sets.get("BOUNDS", ())
            fits = rest[-1] not in columns and rest[0] not in sets
        if not fits:
            raise expected("a bound's type, set, column and value", fields)
        label = rest.pop(0) if has_set else None
        value = number(rest[1], infinite=True) if len(rest) > 1 else 0.0
        return label, rest[0], value

    def quadratic(self, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise expected("two columns and a value", fields)
        program = self.program
        row = self.curved
        one = fields[0]
        triangle, factor = QUADRATIC[self.section]
        for other, token in zip(fields[1::2], fields[2::2], strict=True):
            value = factor * number(token)
            i = program.late_column(one, self.section)
            j = program.late_column(other, self.section)
            if triangle and i != j and (row, j, i) in self._triangle:
                raise Refusal(
                    f"the pair {quote(one)}, {quote(other)} is given in both orders; "
                    "list one triangle, or call the section QMATRIX"
                )
            if value and program.hessians[row].get((i, j)):
                program.warn(_REPEATED, one, other)
            program.add_curvature(row, i, j, value)
            if triangle and i != j:
                self._triangle.add((row, i, j))
                program.add_curvature(row, j, i, value)

    def _in_first_set(self, name: str | None) -> bool:
        """Only the first set of a section counts. No name means that of the last."""
        first, last = self._sets.get(self.section, (name or "", ""))
        current = name or last
        self._sets[self.section] = first, current
        if current != first:
            cause = " has a second set, {}, which is dropped; {} counts"
            self.program.warn(self.section + cause, current, first)
        return current == first

    def finish(self) -> None:
        """Settle what depends on several sections."""
        program = self.program
        if not program.columns:
            raise Refusal("the file has no columns")
        if self.objective:
            self.index(self.objective)
        for row, width in self._ranges.items():
            side = program.sides.get(row, 0.0)
            kind = program.kinds[row]
            if kind == "E":
                kind = "L" if width < 0 else "G"
                program.kinds[row] = kind
            if abs(width) < INFINITY and abs(side) < INFINITY:
                program.far_sides[row] = side + abs(width) * (-1 if kind == "L" else 1)
        self._settle_bounds()
        self._check_matrices()

    def _settle_bounds(self) -> None:
        program = self.program
        for name, line in program.discrete["integer"].items():
            j = program.columns[name]
            if j not in program.lower and j not in program.upper:
                cause = "the integer {} has no bounds: it gets [0, inf), not [0, 1]"
                program.warning_log.add(line, cause, name)
        for name, line in self._negative.items():
            j = program.columns[name]
            if j not in program.lower and program.upper[j] < 0:
                program.lower[j] = -math.inf
                cause = "{} has a negative upper bound, so its lower one is -inf, not 0"
                program.warning_log.add(line, cause, name)

    def _check_matrices(self) -> None:
        program = self.program
        names = list(self.program.columns)
        i, j = np.asarray(program.places).reshape(-1, 2).T
        k = first_repeated(np.asarray(program.values), i, j)
        if k is not None:
            column = names[j[k]]
            row = program.rows[i[k]]
            program.warning_log.add(self._lines[k], _REPEATED, column, row)
        for row, H in program.hessians.items():
            for (i, j), value in H.items():
                if not math.isclose(value, H.get((j, i), 0.0), rel_tol=_SIX_DIGITS):
                    cause = (
                        "the entry {}, {} differs from its mirror image, so each is "
                        "given their mean; QMATRIX and QCMATRIX list both triangles"
                    )
                    line = program.hessian_lines[row]
                    program.warning_log.add(line, cause, names[i], names[j])
                    break


def _unquoted(field: str) -> str:
    return field.strip("'\"").upper()


def expected(what: str, fields: list[str]) -> Refusal:
    return Refusal(f"expected {what}, but found {quote(' '.join(fields))}")
