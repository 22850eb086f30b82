"""The sections of an MPS or QPS file."""

from collections.abc import Callable

from . import mps_fields
from .errors import Refusal, quote, refuse_integers
from .model import Model
from .mps_program import LinearProgram
from .numbers import number

_QUADRATIC = {"QUADOBJ", "QSECTION", "QMATRIX"}
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones in MPS",
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
}
_TITLED = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_PLAIN = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS = _PLAIN | _TITLED | _QUADRATIC | set(_UNSUPPORTED)
_VALUED_BOUNDS = {"LO", "UP", "FX", "LI", "UI", "SC"}
_BARE_BOUNDS = {"FR", "MI", "PL", "BV"}


def read(lines: list[str], relax: bool) -> Model:
    """Nothing marks a file as free or fixed, so take the first layout that fits."""
    layouts = [mps_fields.free, mps_fields.fixed]
    if any("\t" in line for line in lines):
        layouts.append(mps_fields.tabbed)
    refusals = []
    for layout in layouts:
        parser = _Parser(layout)
        try:
            parser.parse(lines)
        except Refusal as refusal:
            refusals.append((parser.line, refusal.cause))
            continue
        for kind, columns in parser.discrete.items():
            if columns and not relax:
                raise refuse_integers(list(columns), min(columns.values()), kind)
        return parser.program.to_model()
    # The layout that got furthest is the one that the file is in.
    line, cause = max(refusals, key=lambda refusal: refusal[0])
    if line == len(lines) and "ENDATA" not in (cause + lines[-1]).upper():
        cause += "; the file ends here without ENDATA, so it may be truncated"
    raise Refusal(cause, line)


class _Parser:
    def __init__(self, split: Callable[[str], list[str]]):
        self.split, self.program = split, LinearProgram()
        self.line, self.section, self.ended = 0, "", False
        self.marked = False
        # For each kind of discrete variable, the line that made each column so.
        self.discrete: dict[str, dict[str, int]] = {}
        # For each section, the name of its first set and that of its current one.
        self.sets: dict[str, tuple[str, str]] = {}

    def parse(self, lines: list[str]) -> None:
        handle = self._outside
        for self.line, line in enumerate(lines, start=1):  # noqa: B020
            words = line.split()
            if not words or line[0] == "*" or words[0] == "*":
                continue
            if words[0].upper() in _SECTIONS and self._is_header(line, words):
                handle = self._begin(words[0].upper(), line.strip()[len(words[0]) :])
            elif self.section != "ENDATA":
                if len(words) == 1 and words[0] == line[: len(words[0])]:
                    if self.section not in ("OBJSENSE", "OBJNAME"):
                        raise Refusal(f"unknown section {quote(line)}")
                fields = words if self.split is mps_fields.free else self.split(line)
                handle(self._bare(fields) if "$" in line or "*" in line else fields)
        if self.section != "ENDATA":
            raise Refusal("the file ends without ENDATA, so it may be truncated")
        if not self.program.columns:
            raise Refusal("the file has no columns")

    def _is_header(self, line: str, words: list[str]) -> bool:
        """Rows, columns and sets may be named like sections, and need no indent."""
        if len(words) == 1:
            return True
        if line[0].isspace() and self.section not in ("", "NAME"):
            return False
        titled = words[0].upper() in _TITLED
        return titled or (words[1][0] in "$*" and words[1] not in self.program.rows)

    def _bare(self, fields: list[str]) -> list[str]:
        """The fields before a comment, which starts at a `$` or `*` that is no name."""
        rows, columns = self.program.rows, self.program.columns
        for index, field in enumerate(fields[2:], start=2):
            if field[0] in "$*" and field not in rows and field not in columns:
                return fields[:index]
        return fields

    def _begin(self, section: str, title: str) -> Callable[[list[str]], None]:
        title = title.strip()
        # Old QPS files put the quadratic term after ENDATA, under a second NAME.
        if self.ended and section not in {"NAME", "ENDATA", *_QUADRATIC}:
            raise Refusal(f"{section} comes after ENDATA; a file holds one problem")
        if section in _UNSUPPORTED:
            raise Refusal(f"{_UNSUPPORTED[section]} ({section}) are not supported")
        if section == "QSECTION" and title not in ("", self.program.objective):
            raise Refusal(f"quadratic constraints ({quote(title)}) are not supported")
        if section == "NAME" and not self.ended:
            self.program.name = " ".join(title.split())
        self.section, self.ended = section, self.ended or section == "ENDATA"
        handle = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            **dict.fromkeys(_QUADRATIC, self._quadratic),
        }.get(section, self._outside)
        if title and section in ("OBJSENSE", "OBJNAME"):
            handle([title])
        return handle

    def _outside(self, fields: list[str]) -> None:
        raise _expected("a section such as NAME or ROWS", fields)

    def _sense(self, fields: list[str]) -> None:
        word = fields[0].split()[0].upper()
        if word[:3] not in ("MIN", "MAX") or word[3:] not in ("", "IMIZE", "IMISE"):
            raise _expected("MIN or MAX", fields)
        self.program.sense = 1 if word[:3] == "MIN" else -1

    def _objective(self, fields: list[str]) -> None:
        self.program.choose_objective(" ".join(fields))

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise _expected("a row's type (N, E, L or G) and name", fields)
        self.program.add_row(fields[0].upper(), fields[1])

    def _column(self, fields: list[str]) -> None:
        program = self.program
        if len(fields) == 3 and fields[1] not in program.rows:
            words = [field.strip("'\"").upper() for field in fields[1:]]
            if words[0] == "MARKER":
                if words[1] not in ("INTORG", "INTEND"):
                    raise _expected("the marker 'INTORG' or 'INTEND'", fields[2:])
                self.marked = words[1] == "INTORG"
                return
        if len(fields) not in (3, 5):
            raise _expected("a column, then one or two rows with values", fields)
        if self.marked:
            self._make("integer", fields[0])
        program.add_entry(fields[0], fields[1], number(fields[2]))
        if len(fields) == 5:
            program.add_entry(fields[0], fields[3], number(fields[4]))

    def _side(self, fields: list[str]) -> None:
        if not 2 <= len(fields) <= 5:
            raise _expected("a set, then one or two rows with values", fields)
        named = len(fields) % 2
        counts = self._in_first_set(fields[0] if named else None)
        program = self.program
        assign = program.set_side if self.section == "RHS" else program.set_range
        for name, token in zip(fields[named::2], fields[named + 1 :: 2], strict=True):
            row, value = program.row(name), number(token, infinite=True)
            if counts:
                assign(row, value)

    def _bound(self, fields: list[str]) -> None:
        kind, rest, columns = fields[0].upper(), fields[1:], self.program.columns
        if kind not in _VALUED_BOUNDS | _BARE_BOUNDS:
            raise Refusal(f"unknown type of bound {quote(fields[0])}")
        valued = kind in _VALUED_BOUNDS
        lacks_value = len(rest) == 2 and rest[1] in columns and rest[0] not in columns
        if not 1 + valued <= len(rest) <= 3 or (valued and lacks_value):
            raise _expected("a bound's type, set, column and value", fields)
        if len(rest) == 2 and not valued:
            named = rest[1] in columns or rest[0] not in columns
        else:
            named = len(rest) == 3
        name, *tokens = rest[named:]
        column = self.program.column(name)
        value = number(tokens[0], infinite=True) if tokens else 0.0
        if self._in_first_set(rest[0] if named else None):
            self.program.set_bound(kind, column, value)
            if kind in ("BV", "LI", "UI", "SC"):
                self._make("semi-continuous" if kind == "SC" else "integer", name)

    def _quadratic(self, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise _expected("two columns and a value", fields)
        triangle = self.section != "QMATRIX"
        for other, token in zip(fields[1::2], fields[2::2], strict=True):
            self.program.add_quadratic(fields[0], other, number(token), triangle)

    def _in_first_set(self, name: str | None) -> bool:
        """Only the first set of a section counts. No name means that of the last."""
        first, current = self.sets.get(self.section, (name or "", ""))
        self.sets[self.section] = first, name or current
        return first == (name or current)

    def _make(self, kind: str, column: str) -> None:
        self.discrete.setdefault(kind, {}).setdefault(column, self.line)


def _expected(what: str, fields: list[str]) -> Refusal:
    return Refusal(f"expected {what}, but found {quote(' '.join(fields))}")
