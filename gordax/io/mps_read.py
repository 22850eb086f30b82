"""How the text of an MPS or QPS file falls into fields and sections."""

import dataclasses
import re
from collections.abc import Callable

from .errors import Refusal, quote
from .model import Model
from .mps_entries import QUADRATIC, Entries, expected
from .named import COST

# Rows that a search for integers would hold back are rows like any other.
_ROWS = {"ROWS", "LAZYCONS", "USERCUTS", "DELAYEDROWS", "MODELCUTS"}
_UNSUPPORTED = {
    "CSECTION": "cones in MPS",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
    "SCENARIOS": "scenarios",
}
_TITLED = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_PLAIN = {"COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS = _PLAIN | _TITLED | _ROWS | set(QUADRATIC) | set(_UNSUPPORTED)
_SENSE = re.compile(r"(MIN|MAX)(?:IMI[SZ]E)?", re.I)
_PULP_SENSE = re.compile(rf"\s*\*\s*SENSE\s*:\s*{_SENSE.pattern}\s*", re.I)
_MANTISSA = r"(?<!\S)-?\d\.\d{12}e"
_PULP_3 = re.compile(_MANTISSA + r"(?:\+\d+|-0\d)(?!\S)")
_PULP_4 = re.compile(_MANTISSA + r"(?:0|[1-9]\d*|-[1-9])(?!\S)")


def read(lines: list[str], relax: bool) -> Model:
    """Nothing marks a file as free or fixed, so take the first layout that fits."""
    layouts: list[Callable[[str], list[str]]] = [str.split, _fixed]
    if any("\t" in line for line in lines):
        layouts.append(_tabbed)
    refusals = []
    for layout in layouts:
        parser = _Parser(layout)
        try:
            parser.parse(lines)
        except Refusal as refusal:
            refusals.append((parser.program.line, refusal.cause))
            continue
        return parser.to_model(lines, relax)
    # The layout that got furthest is the one that the file is in.
    line, cause = max(refusals, key=lambda refusal: refusal[0])
    if line == len(lines) and "ENDATA" not in (cause + lines[-1]).upper():
        cause += "; the file ends here without ENDATA, so it may be truncated"
    raise Refusal(cause, line)


def _tabbed(line: str) -> list[str]:
    """Tabs part the fields, so that names may hold spaces."""
    return _nonblank(line.split("\t"))


def _fixed(line: str) -> list[str]:
    """Fields start in columns 2, 5, 15, 25, 40 and 50, and names may hold spaces."""
    line = line.expandtabs()
    if line[61:72].isspace():
        line = line[:61]  # Punched cards were numbered from column 73.
    if (line[:1] + line[3:4] + line[12:14] + line[22:24]).strip():
        raise Refusal("the fields are not in the columns of fixed-format MPS")
    fields = [line[1:3], line[4:12], line[14:22]]
    if line[36:39].strip() or line[47:49].strip():
        fields += line[24:].split()  # A long number, or a comment.
    else:
        fields += [*line[24:36].split(), line[39:47], *line[49:].split()]
    return _nonblank(fields)


def _nonblank(fields: list[str]) -> list[str]:
    return [name for name in map(str.strip, fields) if name]


class _Parser:
    def __init__(self, split: Callable[[str], list[str]]):
        self.split = split
        self.entries = Entries()
        self.program = self.entries.program
        self.ended = False
        self.senses: dict[str, int] = {}  # By what states them.
        self.comment = 0  # The line of PuLP's sense.

    def parse(self, lines: list[str]) -> None:
        handle = self._outside
        entries = self.entries
        for number, line in enumerate(lines, start=1):
            self.program.line = number
            words = line.split()
            if not words:
                continue
            if words[0][0] == "*" and (match := _PULP_SENSE.fullmatch(line)):
                self._state_sense("*SENSE", match[1])
                self.comment = number
            elif line[0] == "*" or words[0] == "*":
                continue
            elif words[0].upper() in _SECTIONS and self._is_header(line, words):
                handle = self._begin(words[0].upper(), line.strip()[len(words[0]) :])
            elif entries.section == "ENDATA":
                self.program.warn("{} comes after ENDATA, and is dropped", line)
            else:
                if len(words) == 1 and words[0] == line[: len(words[0])]:
                    if entries.section not in ("OBJSENSE", "OBJNAME"):
                        raise Refusal(f"unknown section {quote(line)}")
                fields = words if self.split is str.split else self.split(line)
                handle(self._bare(fields) if "$" in line or "*" in line else fields)
        if entries.section != "ENDATA":
            raise Refusal("the file ends without ENDATA, so it may be truncated")
        entries.finish()

    def to_model(self, lines: list[str], relax: bool) -> Model:
        program = self.program
        senses = self.senses
        sense = senses.get("OBJSENSE", senses.get("*SENSE", 1))
        program.sense = sense
        if sense == -1 and "OBJSENSE" not in senses and self._is_pulp_4(lines):
            program.sense = 1  # The costs are already as a maximisation is stored.
        return dataclasses.replace(program.to_model(relax), sense=sense)

    def _is_pulp_4(self, lines: list[str]) -> bool:
        """Under the comment `*SENSE:Maximize`, PuLP 4 negates the costs.

        PuLP 3 does not, and only their exponents tell the two apart: `e+00` and `e-05`
        in PuLP 3, `e0` and `e-5` in PuLP 4.
        """
        data = "\n".join(line for line in lines if not line.startswith("*"))
        third = sum(1 for _ in _PULP_3.finditer(data))
        fourth = sum(1 for _ in _PULP_4.finditer(data))
        if bool(third) == bool(fourth):
            taken = "maximised, as PuLP 3 means"
            other = "MIN to minimise"
            if fourth > third:
                taken = "minimised, as PuLP 4 means"
                other = "MAX to maximise"
            self.program.warning_log.add(
                self.comment,
                "only this comment gives the sense, and the numbers do not show which "
                f"PuLP wrote it; the costs as written are {taken}; replace it with "
                f"OBJSENSE {other} them",
            )
        return fourth > third

    def _is_header(self, line: str, words: list[str]) -> bool:
        """Rows, columns and sets may be named like sections, and need no indent."""
        section = self.entries.section
        if len(words) == 1 or section in _ROWS:
            return True
        if words[0].upper() in ("QCMATRIX", "QSECTION") and len(words) == 2:
            return True
        if line[0].isspace() and section not in ("", "NAME"):
            return False
        titled = words[0].upper() in _TITLED
        return titled or (words[1][0] in "$*" and words[1] not in self.entries.rows)

    def _bare(self, fields: list[str]) -> list[str]:
        """The fields before a comment, which starts at a `$` or `*` that is no name."""
        rows = self.entries.rows
        columns = self.program.columns
        for index, field in enumerate(fields[2:], start=2):
            if field[0] in "$*" and field not in rows and field not in columns:
                return fields[:index]
        return fields

    def _begin(self, section: str, title: str) -> Callable[[list[str]], None]:
        title = title.strip()
        entries = self.entries
        # Old QPS files put the quadratic term after ENDATA, under a second NAME.
        if self.ended and section not in {"NAME", "ENDATA", *QUADRATIC}:
            raise Refusal(f"{section} comes after ENDATA; a file holds one problem")
        if section == "NAME" and not self.ended:
            self.program.name = " ".join(title.split())
        if section in QUADRATIC:
            entries.curved = self._curved_row(section, title)
        entries.section = section
        self.ended = self.ended or section == "ENDATA"
        handle = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective,
            "COLUMNS": entries.column,
            "RHS": entries.side,
            "RANGES": entries.side,
            "BOUNDS": entries.bound,
            **dict.fromkeys(_ROWS, entries.row),
            **dict.fromkeys(QUADRATIC, entries.quadratic),
            **dict.fromkeys(_UNSUPPORTED, self._unsupported),
        }.get(section, self._outside)
        if title and section in ("OBJSENSE", "OBJNAME", "CSECTION"):
            handle([title])
        return handle

    def _curved_row(self, section: str, title: str) -> int:
        if title not in self.entries.rows:
            title = re.sub(r"(^|\s+)[$*].*", "", title)
        if not title and section == "QCMATRIX":
            raise Refusal("QCMATRIX needs the name of a row")
        row = self.entries.index(title) if title else COST
        return COST if row == self.program.objective else row

    def _outside(self, fields: list[str]) -> None:
        raise expected("a section such as NAME or ROWS", fields)

    def _unsupported(self, fields: list[str]) -> None:
        section = self.entries.section
        raise Refusal(f"{_UNSUPPORTED[section]} ({section}) are not supported")

    def _sense(self, fields: list[str]) -> None:
        match = _SENSE.fullmatch(fields[0].split()[0])
        if not match:
            raise expected("MIN or MAX", fields)
        self._state_sense("OBJSENSE", match[1])

    def _state_sense(self, source: str, word: str) -> None:
        sense = 1 if word.upper() == "MIN" else -1
        if -sense in self.senses.values():
            winner = "OBJSENSE" if "OBJSENSE" in self.senses else source
            cause = f"the file says both MIN and MAX; the last {winner} counts"
            self.program.warn(cause)
        self.senses[source] = sense

    def _objective(self, fields: list[str]) -> None:
        if self.entries.rows:
            raise Refusal("OBJNAME must come before ROWS")
        self.entries.objective = " ".join(fields)
