"""The sections of a file in the Conic Benchmark Format."""

import re

import numpy as np

from . import limits
from .cbf_cones import LINEAR, Domain
from .cursor import Cursor, Table, size
from .errors import Refusal, WarningLog, quote, refuse_unrelaxed
from .numbers import integer

_DATA = {
    "OBJACOORD": ["variable", "value"],
    "OBJFCOORD": ["matrix variable", "row", "column", "value"],
    "ACOORD": ["row", "variable", "value"],
    "BCOORD": ["row", "value"],
    "FCOORD": ["row", "matrix variable", "row", "column", "value"],
    "HCOORD": ["matrix constraint", "variable", "row", "column", "value"],
    "DCOORD": ["matrix constraint", "row", "column", "value"],
}
_RELAXED = {  # What each lists, the name of one, and where those are declared.
    "INT": ("integer variables", "x{}", "VAR"),
    "PSDVARRANK1": ("matrix variables of rank one", "{}", "PSDVAR"),
    "PSDCONRANK1": ("matrix constraints of rank one", "{}", "PSDCON"),
}
_TABLES = {
    **_DATA,
    "INT": ["variable"],
    "PSDVARRANK1": ["matrix"],
    "PSDCONRANK1": ["matrix"],
}
_POWER = re.compile(r"@(\d{1,9}):(POW\*?)")


class File:
    """What a file says, keyword by keyword."""

    def __init__(self, cursor: Cursor):
        self.cursor = cursor
        self.sense = 1
        self.offset = 0.0
        self.seen: set[str] = set()
        self.warning_log = WarningLog()
        self.tables: dict[str, Table] = {}
        self.alphas: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        keywords = ("VAR", "CON", *self.orders)
        self.domains: dict[str, list[Domain]] = {key: [] for key in keywords}
        self.declared: dict[Domain, int] = {}  # The line of each, for messages.

    def table(self, keyword: str) -> Table:
        empty = Table(np.zeros((0, len(_TABLES[keyword]))), [])
        return self.tables.get(keyword, empty)

    def dim(self, *keywords: str) -> int:
        return sum(domain.dim for key in keywords for domain in self.domains[key])

    def parse(self) -> None:
        cursor = self.cursor
        while cursor.remaining or not self.seen:
            keyword = cursor.fields("a keyword", 1)[0].upper()
            if not self.seen and keyword != "VER":
                raise cursor.unexpected("VER, which starts a CBF file")
            if keyword == "CHANGE":
                if cursor.remaining:
                    cause = "the problems after CHANGE are dropped; the first is read"
                    self.warning_log.add(cursor.line, cause)
                break
            if keyword in self.seen:
                raise Refusal(f"{keyword} is given twice")
            self.seen.add(keyword)
            self._section(keyword)
        self._check_is_whole()

    def _check_is_whole(self) -> None:
        """The format has no mark at its end, so look for what must still have come."""
        for declared, needed in (
            ("VER", ("OBJSENSE",)),
            ("VER", ("VAR", "PSDVAR")),
            ("VER", (*_DATA, "OBJBCOORD")),
            ("CON", ("ACOORD", "FCOORD", "BCOORD")),
            ("PSDCON", ("HCOORD", "DCOORD")),
        ):
            if (declared == "VER" or self.dim(declared)) and not self.seen & {*needed}:
                lacking = " or ".join(needed)
                raise Refusal(f"the file has no {lacking}, so it may be truncated")
        if not self.dim("VAR", "PSDVAR"):
            raise Refusal("the file has no variables")

    def check(self, relax: bool) -> None:
        """Make the refusals that need nothing of the size that the file declares."""
        for keyword, (things, name, key) in _RELAXED.items():
            table = self.table(keyword)
            count = len(self.orders[key]) if key in self.orders else self.dim(key)
            listed = table.indices(0, _TABLES[keyword][0], count)
            if listed.size and not relax:
                names = [name.format(index) for index in listed]
                raise refuse_unrelaxed(things, names, table.lines[0])
        limits.check_use(
            self.dim(*self.domains),
            sum(d.nameable for domains in self.domains.values() for d in domains),
            sum(len(self.table(keyword).lines) for keyword in _DATA),
            self.declared[max(self.declared, key=lambda domain: domain.dim)],
        )

    def _section(self, keyword: str) -> None:
        cursor = self.cursor
        if keyword == "VER":
            version = integer(cursor.fields("a version", 1)[0])
            if not 1 <= version <= 4:
                raise Refusal(f"version {version} of CBF is not supported; 1 to 4 are")
        elif keyword == "OBJSENSE":
            word = cursor.fields("MIN or MAX", 1)[0].upper()
            if word not in ("MIN", "MAX"):
                raise cursor.unexpected("MIN or MAX")
            self.sense = 1 if word == "MIN" else -1
        elif keyword == "OBJBCOORD":
            self.offset = float(cursor.table(1, 1, "a constant").values[0])
        elif keyword in ("POWCONES", "POW*CONES"):
            self._power_cones(keyword.removesuffix("CONES"))
        elif keyword in self.orders:
            self._matrices(keyword)
        elif keyword in self.domains:
            self._domains(keyword)
        elif keyword in _TABLES:
            (count,) = cursor.sizes("entries")
            columns = _TABLES[keyword]
            what = f"an entry of {keyword} ({', '.join(columns)})"
            self.tables[keyword] = cursor.table(count, len(columns), what)
        else:
            raise Refusal(f"the keyword {quote(keyword)} is unknown or not supported")

    def _power_cones(self, kind: str) -> None:
        count, _ = self.cursor.sizes("power cones", "parameters")
        for _ in range(count):
            (length,) = self.cursor.sizes("parameters")
            table = self.cursor.table(length, 1, "a parameter")
            table.refuse(table.values <= 0, "a cone's parameter must be positive")
            if not table.lines:
                raise Refusal("a power cone needs parameters")
            self.alphas[kind].append(tuple(table.values.tolist()))

    def _matrices(self, keyword: str) -> None:
        total = self.dim(keyword.removeprefix("PSD"))
        for _ in range(self.cursor.sizes("matrices")[0]):
            (order,) = self.cursor.sizes("rows of a matrix")
            if order == 0:
                raise Refusal("a matrix cannot have 0 rows")
            domain = Domain("PSD", order * (order + 1) // 2)
            total = limits.check_size(total + domain.dim, "entries of matrices")
            self.orders[keyword].append(order)
            self._declare(keyword, domain)

    def _domains(self, keyword: str) -> None:
        things = "variables" if keyword == "VAR" else "rows"
        total, count = self.cursor.sizes(things, "cones")
        limits.check_size(total + self.dim("PSD" + keyword), things)
        line = self.cursor.line
        for _ in range(count):
            kind, dim = self.cursor.fields("a cone and its size", 2)
            domain = Domain(kind.upper(), size(dim, things))
            if match := _POWER.fullmatch(domain.kind):
                index = int(match[1])
                alphas = self.alphas[match[2]]
                if index >= len(alphas):
                    raise Refusal(f"{match[2]}CONES has declared no cone {index}")
                domain = Domain(match[2], domain.dim, alphas[index])
            elif domain.kind in ("POW", "POW*", "PSD"):
                raise Refusal(f"the cone {quote(kind)} is unknown or not supported")
            if domain.dim or domain.kind not in LINEAR:
                self._declare(keyword, domain)
        covered = self.dim(keyword)
        if covered != total:
            raise Refusal(f"the cones cover {covered} {things}, not {total}", line)

    def _declare(self, keyword: str, domain: Domain) -> None:
        self.domains[keyword].append(domain)
        self.declared.setdefault(domain, self.cursor.line)
