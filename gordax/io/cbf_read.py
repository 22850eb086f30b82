"""Reading the Conic Benchmark Format, in which constraints are `Ax + b ∈ K`."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..trees import Indices
from . import cbf_cones
from .cbf_cones import LINEAR, QICS_ONLY, Domain, Image
from .cbf_sections import File
from .cursor import Cursor, Table
from .errors import Refusal
from .model import Model, Vector, sparse
from .notes import Notes
from .symmetric import starts, to_svec


def read(lines: list[str], relax: bool) -> Model:
    file = File(Cursor(lines, comments="#"))
    with file.cursor.locating():
        file.parse()
    file.check(relax)
    notes = Notes.parse(lines, "#")
    return notes.restore(_Assembly(file, notes.literal).model())


class _Assembly:
    """The file as a model. A matrix variable's `svec` follows the scalar variables."""

    def __init__(self, file: File, literal: bool):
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
        model.doubts = file.doubts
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
        return self._vector(self.n, "VAR", "OBJACOORD", "OBJFCOORD", 1)

    def _constant(self) -> Vector:
        # QICS writes its constraints as Ax − b ∈ K.
        return self._vector(self.m, "CON", "BCOORD", "DCOORD", -1 if self.qics else 1)

    def _vector(
        self, size: int, key: str, scalars: str, matrices: str, sign: int
    ) -> Vector:
        one, other = self.file.table(scalars), self.file.table(matrices)
        vector = np.zeros(size)
        for table, (places, values) in (
            (one, (self._scalars(one, 0, key), sign * one.values)),
            (other, self._entries(other, 0, key)),
        ):
            table.doubt_repeated(self.file.doubts, places, places)
            np.add.at(vector, places, values)
        return vector

    def _matrix(self) -> csr_array:
        A, F, H = (self.file.table(key) for key in ("ACOORD", "FCOORD", "HCOORD"))
        rows = [self._scalars(A, 0, "CON"), self._scalars(F, 0, "CON")]
        columns = [self._scalars(A, 1, "VAR"), self._scalars(H, 1, "VAR")]
        F_columns, F_values = self._entries(F, 1, "VAR", rows[1])
        H_rows, H_values = self._entries(H, 0, "CON", columns[1])
        A.doubt_repeated(self.file.doubts, rows[0], columns[0])
        F.doubt_repeated(self.file.doubts, rows[1], F_columns)
        H.doubt_repeated(self.file.doubts, H_rows, columns[1])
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
