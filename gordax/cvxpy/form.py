"""The conic form that CVXPY hands to a solver."""

import dataclasses
from typing import NamedTuple

import cvxpy.settings as keys
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy.sparse import coo_array, csr_array, sparray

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
        m, n = A.shape  # pyright: ignore
        P = data.get(keys.P)
        program = data.get(keys.PARAM_PROB)
        has_parameters = bool(getattr(program, "parameters", None))
        tensors = (program.P, program.A) if program and has_parameters else (None, None)
        return ConicForm(
            c=np.asarray(data[keys.C], float),
            P=csr_array((n, n) if P is None else P),
            A=A,
            b=np.asarray(data[keys.B], float),
            dims=data[ConicSolver.DIMS],
            has_parameters=has_parameters,
            varying_P=_varying(tensors[0], (n, n)),
            varying=_varying(tensors[1], (m, n + 1)),
        )

    def without_drift(self, solution: gx.Solution) -> gx.Solution:
        """With no part of `x` in a direction that no matrix sees."""
        free = free_directions(self.A, self.P)
        drift = free.T @ (free @ solution.x)
        return dataclasses.replace(solution, x=solution.x - drift)


def _varying(tensor: sparray | None, shape: tuple[int, int]) -> csr_array:
    """A tensor has a row for each entry, by columns. Its last column is the constant."""
    if tensor is None:
        return csr_array(shape, dtype=bool)
    entries = coo_array(tensor)
    cells = entries.row[entries.col < entries.shape[1] - 1].astype(np.int64)  # pyright: ignore
    columns, rows = np.divmod(cells, max(shape[0], 1))
    return csr_array((np.ones(cells.size, bool), (rows, columns)), shape)


def with_places(matrix: csr_array, varying: csr_array) -> csr_array:
    """With an entry, if only a zero, wherever a parameter may put one. So its pattern, which
    is compiled, is the same for all their values."""
    if varying.nnz == 0:
        return matrix
    entries = matrix.tocoo()
    more = varying.tocoo()
    places = (np.r_[entries.row, more.row], np.r_[entries.col, more.col])
    return csr_array((np.r_[entries.data, np.zeros(more.nnz)], places), matrix.shape)
