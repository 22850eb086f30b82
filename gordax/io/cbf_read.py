"""Reading the Conic Benchmark Format, in which constraints are `Ax + b ∈ K`."""

import re

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from . import cbf_cones, limits
from .cbf_cones import LINEAR, QICS_ONLY, Domain, Image
from .cursor import Cursor, Table, size
from .errors import Refusal, quote, refuse_integers
from .model import Indices, Model, Vector, sparse
from .notes import Notes
from .numbers import integer
from .symmetric import starts, to_svec

_TABLES = {
    "INT": ["variable"],
    "OBJACOORD": ["variable", "value"],
    "OBJFCOORD": ["matrix variable", "row", "column", "value"],
    "ACOORD": ["row", "variable", "value"],
    "BCOORD": ["row", "value"],
    "FCOORD": ["row", "matrix variable", "row", "column", "value"],
    "HCOORD": ["matrix constraint", "variable", "row", "column", "value"],
    "DCOORD": ["matrix constraint", "row", "column", "value"],
}
_POWER = re.compile(r"@(\d{1,9}):(POW\*?)")


def read(lines: list[str], relax: bool) -> Model:
    file = _File(Cursor(lines, comments="#"))
    with file.cursor.locating():
        file.parse()
    notes = Notes.parse(lines, "#")
    model = notes.restore(_Assembly(file, notes.literal).model())
    integers = file.table("INT")
    if names := [f"x{k}" for k in integers.indices(0, "variable", file.dim("VAR"))]:
        if not relax:
            raise refuse_integers(names, integers.lines[0])
    return model


class _File:
    """What a file says, keyword by keyword."""

    def __init__(self, cursor: Cursor):
        self.cursor, self.sense, self.offset = cursor, 1, 0.0
        self.seen: set[str] = set()
        self.tables: dict[str, Table] = {}
        self.alphas: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        self.domains: dict[str, list[Domain]] = {"VAR": [], "CON": []}
        self.domains |= {key: [] for key in self.orders}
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
            if keyword == "CHANGE":  # What follows are further problems.
                break
            if keyword in self.seen:
                raise Refusal(f"{keyword} is given twice")
            self.seen.add(keyword)
            self._section(keyword)
        # The format has no mark at its end, so look for what must still have come.
        for declared, needed in (
            ("VER", ("OBJSENSE",)),
            ("VER", ("VAR", "PSDVAR")),
            ("VER", (*list(_TABLES)[1:], "OBJBCOORD")),
            ("CON", ("ACOORD", "FCOORD", "BCOORD")),
            ("PSDCON", ("HCOORD", "DCOORD")),
        ):
            if (declared == "VER" or self.dim(declared)) and not self.seen & {*needed}:
                lacking = " or ".join(needed)
                raise Refusal(f"the file has no {lacking}, so it may be truncated")
        if not self.dim("VAR", "PSDVAR"):
            raise Refusal("the file has no variables")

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
            for _ in range(cursor.sizes("power cones", "parameters")[0]):
                table = cursor.table(cursor.sizes("parameters")[0], 1, "a parameter")
                table.refuse(table.values <= 0, "a cone's parameter must be positive")
                if not table.lines:
                    raise Refusal("a power cone needs parameters")
                self.alphas[keyword[:-5]].append(tuple(table.values.tolist()))
        elif keyword in self.orders:
            self._matrices(keyword)
        elif keyword in self.domains:
            self._domains(keyword)
        elif keyword in _TABLES:
            (count,), columns = cursor.sizes("entries"), _TABLES[keyword]
            what = f"an entry of {keyword} ({', '.join(columns)})"
            self.tables[keyword] = cursor.table(count, len(columns), what)
        else:
            raise Refusal(f"the keyword {quote(keyword)} is unknown or not supported")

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
                index, alphas = int(match[1]), self.alphas[match[2]]
                if index >= len(alphas):
                    raise Refusal(f"{match[2]}CONES has declared no cone {index}")
                domain = Domain(match[2], domain.dim, alphas[index])
            elif domain.kind in ("POW", "POW*", "PSD"):
                raise Refusal(f"the cone {quote(kind)} is unknown or not supported")
            if domain.dim or domain.kind not in LINEAR:
                self._declare(keyword, domain)
        if (covered := self.dim(keyword)) != total:
            raise Refusal(f"the cones cover {covered} {things}, not {total}", line)

    def _declare(self, keyword: str, domain: Domain) -> None:
        self.domains[keyword].append(domain)
        self.declared.setdefault(domain, self.cursor.line)


class _Assembly:
    """The file as a model. A matrix variable's `svec` follows the scalar variables."""

    def __init__(self, file: _File, literal: bool):
        self.file = file
        self.qics = any(domain.kind in QICS_ONLY for domain in file.declared)
        self.n, self.m = file.dim("VAR", "PSDVAR"), file.dim("CON", "PSDCON")
        self.images: dict[Domain, Image] = {}
        for domain, line in file.declared.items():
            try:
                if domain.kind not in ("F", "L="):
                    self.images[domain] = cbf_cones.image(domain, literal, self.qics)
            except Refusal as refusal:
                raise Refusal(refusal.cause, line) from None

    def model(self) -> Model:
        file, n, m = self.file, self.n, self.m
        model = Model.unconstrained(file.sense * self._cost())
        model.sense, model.offset = file.sense, file.sense * file.offset + 0.0
        matrix, constant = self._matrix(), self._constant()
        equal, images, offsets, start = [np.zeros(0, int)], [], [], 0
        for key in ("CON", "PSDCON", "VAR", "PSDVAR"):
            for domain in file.domains[key]:
                stop = start + domain.dim
                if key == "VAR" and domain.kind in LINEAR:
                    if domain.kind in ("L+", "L="):
                        model.lb[start - m : stop - m] = 0
                    if domain.kind in ("L-", "L="):
                        model.ub[start - m : stop - m] = 0
                elif domain.kind == "L=":
                    equal.append(np.arange(start, stop))
                elif domain.kind != "F":
                    images.append(self.images[domain])
                    offsets.append(start)
                start = stop
        rows = np.concatenate(equal)
        model.A, model.b = csr_array(matrix[rows]), 0.0 - constant[rows]
        maps = cbf_cones.stack(images, offsets, m + n)
        stacked = scipy.sparse.vstack([matrix, scipy.sparse.eye_array(n, format="csr")])
        model.G = csr_array(-(maps @ stacked))
        model.h = np.asarray(maps @ np.concatenate([constant, np.zeros(n)]))
        model.cones = [image.cone for image in images]
        return model

    def _cost(self) -> Vector:
        c, table = np.zeros(self.n), self.file.table("OBJACOORD")
        np.add.at(c, self._scalars(table, 0, "VAR"), table.values)
        np.add.at(c, *self._entries(self.file.table("OBJFCOORD"), 0, "VAR"))
        return c

    def _constant(self) -> Vector:
        b, table = np.zeros(self.m), self.file.table("BCOORD")
        # QICS writes its constraints as Ax − b ∈ K.
        values = -table.values if self.qics else table.values
        np.add.at(b, self._scalars(table, 0, "CON"), values)
        np.add.at(b, *self._entries(self.file.table("DCOORD"), 0, "CON"))
        return b

    def _matrix(self) -> csr_array:
        A, F, H = (self.file.table(key) for key in ("ACOORD", "FCOORD", "HCOORD"))
        rows = [self._scalars(A, 0, "CON"), self._scalars(F, 0, "CON")]
        columns = [self._scalars(A, 1, "VAR"), self._scalars(H, 1, "VAR")]
        F_columns, F_values = self._entries(F, 1, "VAR", rows[1])
        H_rows, H_values = self._entries(H, 0, "CON", columns[1])
        return sparse(
            np.concatenate([A.values, F_values, H_values]),
            np.concatenate([*rows, H_rows]),
            np.concatenate([columns[0], F_columns, columns[1]]),
            (self.m, self.n),
        )

    def _scalars(self, table: Table, column: int, key: str) -> Indices:
        what = "variable" if key == "VAR" else "row"
        return table.indices(column, what, self.file.dim(key))

    def _entries(
        self, table: Table, column: int, key: str, *owner: Indices
    ) -> tuple[Indices, Vector]:
        """The places, among all variables or rows, of entries of symmetric matrices."""
        orders = np.array(self.file.orders["PSD" + key], int)
        which = table.indices(column, "matrix", len(orders))
        i = table.indices(-3, "row", orders[which])
        j = table.indices(-2, "column", orders[which])
        table.refuse_mirrored(i, j, which, *owner)
        rows, values = to_svec(i, j, table.values)
        first = self.file.dim(key) + starts(orders * (orders + 1) // 2)
        return first[which] + rows, values
