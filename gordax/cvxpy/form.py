"""The conic form that CVXPY hands to a solver."""

import dataclasses
from typing import NamedTuple

import cvxpy.settings as keys
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims, ParamConeProg
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy.sparse import coo_array, csr_array, hstack, sparray

import gordax as gx

from ..model.snapshot import Vector
from .conic import free_directions


class ConicForm(NamedTuple):
    """Minimise `½xᵀPx + cᵀx` subject to `b − Ax ∈ {0} × K`."""

    c: Vector
    P: csr_array
    A: csr_array
    b: Vector
    dims: ConeDims
    has_parameters: bool
    varying_P: csr_array
    """The entries that depend on a parameter. They may be zero now."""
    varying: csr_array
    """Those of `(A b)`."""

    @staticmethod
    def of(data: dict) -> "ConicForm":
        A = csr_array(data[keys.A])
        n = len(data[keys.C])
        P = csr_array((n, n) if data.get(keys.P) is None else data[keys.P])
        program = data.get(keys.PARAM_PROB)
        has_parameters = bool(getattr(program, "parameters", None))
        varying_P, varying = _varying_entries(program if has_parameters else None, P, A)
        return ConicForm(
            c=np.asarray(data[keys.C], float),
            P=P,
            A=A,
            b=np.asarray(data[keys.B], float),
            dims=data[ConicSolver.DIMS],
            has_parameters=has_parameters,
            varying_P=varying_P,
            varying=varying,
        )

    def after(self, last: "ConicForm") -> "ConicForm":
        """With the entries that varied in the `last` solve too.

        Where a model is not DPP, CVXPY drops those that are zero now.
        """
        if last.A.shape != self.A.shape:
            return self
        return self._replace(
            varying_P=self.varying_P + last.varying_P,
            varying=self.varying + last.varying,
        )

    def without_drift(self, solution: gx.Solution) -> gx.Solution:
        """With no part of `x` in a direction that no matrix sees."""
        free = free_directions(self.A, self.P)
        drift = free.T @ (free @ solution.x)
        return dataclasses.replace(solution, x=solution.x - drift)


def _varying_entries(
    program: object, P: csr_array, A: csr_array
) -> tuple[csr_array, csr_array]:
    """Those of `P` and of `(A b)`. `program` is `None` if there are no parameters."""
    m, n = A.shape  # pyright: ignore
    if program is None:
        return _varying(None, (n, n)), _varying(None, (m, n + 1))
    if isinstance(program, ParamConeProg):
        return _varying(program.P, (n, n)), _varying(program.A, (m, n + 1))
    # A model that is not DPP has no tensors, so any of its entries may vary.
    return _stored(P), _stored(csr_array(hstack([A, csr_array(np.ones((m, 1)))])))


def _varying(tensor: sparray | None, shape: tuple[int, int]) -> csr_array:
    """A tensor has a row for each entry, by columns. Its last column is the constant."""
    if tensor is None:
        return csr_array(shape, dtype=bool)
    entries = coo_array(tensor)
    cells = entries.row[entries.col < entries.shape[1] - 1].astype(np.int64)  # pyright: ignore
    columns, rows = np.divmod(cells, max(shape[0], 1))
    return csr_array((np.ones(cells.size, bool), (rows, columns)), shape)


def _stored(matrix: csr_array) -> csr_array:
    marks = np.ones(matrix.nnz, bool)
    return csr_array((marks, matrix.indices, matrix.indptr), matrix.shape)


def with_places(matrix: csr_array, varying: csr_array) -> csr_array:
    """With an entry, if only a zero, wherever a parameter may put one. So its pattern, which
    is compiled, is the same for all their values."""
    if varying.nnz == 0:
        return matrix
    entries = matrix.tocoo()
    more = varying.tocoo()
    places = (np.r_[entries.row, more.row], np.r_[entries.col, more.col])
    return csr_array((np.r_[entries.data, np.zeros(more.nnz)], places), matrix.shape)
