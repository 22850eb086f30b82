"""Reading the Conic Benchmark Format, in which constraints are `Ax + b ∈ K`."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..shapes import Indices
from . import cbf_cones
from .cbf_cones import LINEAR, QICS_ONLY, Domain, Image
from .cbf_sections import File
from .cursor import Cursor, Table
from .errors import Refusal
from .model import Model, Vector, sparse, starts
from .notes import Notes
from .symmetric import to_svec


def read(lines: list[str], relax: bool) -> Model:
    file = File(Cursor(lines, comments="#"))
    with file.cursor.locating():
        file.parse()
    file.check(relax)
    notes = Notes("#", lines)
    return notes.restore(_Assembly(file, notes.literal).model())


class _Assembly:
    """The file as a model. A matrix variable's `svec` follows the scalar variables."""

    def __init__(self, file: File, literal: bool):
        self.file = file
        self.qics = any(domain.kind in QICS_ONLY for domain in file.declared)
        self.n = file.dim("VAR", "PSDVAR")
        self.m = file.dim("CON", "PSDCON")
        self.images: dict[Domain, Image] = {}
        for domain, line in file.declared.items():
            try:
                if domain.kind not in ("F", "L="):
                    self.images[domain] = cbf_cones.image(domain, literal, self.qics)
            except Refusal as refusal:
                raise Refusal(refusal.cause, line) from None

    def model(self) -> Model:
        file = self.file
        cost = self._vector("VAR", "OBJACOORD", "OBJFCOORD", 1)
        model = Model.unconstrained(file.sense * cost)
        model.sense = file.sense
        model.offset = file.sense * file.offset + 0.0
        model.warning_log = file.warning_log
        matrix = self._matrix()
        # QICS writes its constraints as Ax − b ∈ K.
        constant = self._vector("CON", "BCOORD", "DCOORD", -1 if self.qics else 1)
        self._add_bounds(model)
        self._add_equalities(model, matrix, constant)
        self._add_cones(model, matrix, constant)
        return model

    def _blocks(self, *keys: str) -> Iterator[tuple[str, Domain, slice]]:
        """The domains under these keywords, and their places when laid end to end."""
        start = 0
        for key in keys:
            for domain in self.file.domains[key]:
                yield key, domain, slice(start, start + domain.dim)
                start += domain.dim

    def _add_bounds(self, model: Model) -> None:
        for _, domain, span in self._blocks("VAR"):
            if domain.kind in ("L+", "L="):
                model.lb[span] = 0
            if domain.kind in ("L-", "L="):
                model.ub[span] = 0

    def _add_equalities(
        self, model: Model, matrix: csr_array, constant: Vector
    ) -> None:
        is_equality = np.zeros(self.m, bool)
        for _, domain, span in self._blocks("CON"):
            is_equality[span] = domain.kind == "L="
        rows = np.flatnonzero(is_equality)
        model.A = csr_array(matrix[rows])
        model.b = 0.0 - constant[rows]

    def _add_cones(self, model: Model, matrix: csr_array, constant: Vector) -> None:
        """A cone on variables acts on rows of the identity, which follow the file's."""
        images = []
        offsets = []
        for key, domain, span in self._blocks("CON", "PSDCON", "VAR", "PSDVAR"):
            is_bound = key == "VAR" and domain.kind in LINEAR
            if not is_bound and domain.kind not in ("F", "L="):
                images.append(self.images[domain])
                offsets.append(span.start)
        maps = cbf_cones.stack(images, offsets, self.m + self.n)
        identity = scipy.sparse.eye_array(self.n, format="csr")
        model.G = csr_array(-(maps @ scipy.sparse.vstack([matrix, identity])))
        model.h = np.asarray(maps @ np.concatenate([constant, np.zeros(self.n)]))
        model.cones = [image.cone for image in images]

    def _vector(self, key: str, scalars: str, matrices: str, sign: int) -> Vector:
        one = self.file.table(scalars)
        other = self.file.table(matrices)
        vector = np.zeros(self.file.dim(key, "PSD" + key))
        for table, (places, values) in (
            (one, (self._scalars(one, 0, key), sign * one.values)),
            (other, self._entries(other, 0, key)),
        ):
            table.warn_of_repeated(self.file.warning_log, places, places)
            np.add.at(vector, places, values)
        return vector

    def _matrix(self) -> csr_array:
        A = self.file.table("ACOORD")
        F = self.file.table("FCOORD")
        H = self.file.table("HCOORD")
        A_i = self._scalars(A, 0, "CON")
        F_i = self._scalars(F, 0, "CON")
        A_j = self._scalars(A, 1, "VAR")
        H_j = self._scalars(H, 1, "VAR")
        F_j, F_values = self._entries(F, 1, "VAR", F_i)
        H_i, H_values = self._entries(H, 0, "CON", H_j)
        for table, i, j in ((A, A_i, A_j), (F, F_i, F_j), (H, H_i, H_j)):
            table.warn_of_repeated(self.file.warning_log, i, j)
        i = np.r_[A_i, F_i, H_i]
        j = np.r_[A_j, F_j, H_j]
        return sparse(np.r_[A.values, F_values, H_values], i, j, (self.m, self.n))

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
