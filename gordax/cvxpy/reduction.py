"""A large conic form as one would write it by hand, and the way back.

CVXPY writes a bound as a row. For `sum_squares(x − a)`, it adds variables `t` with the
equalities `t = x − a`. Undoing either leaves the central path where it is.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.sparse import coo_array, csr_array

import gordax as gx

from ..linalg.matrices.stored import is_bordered_block
from ..model.guess import GuessLike, checked_guess
from ..model.problem import INFINITY
from ..model.snapshot import Vector
from ..model.structure import Marks, Structure
from ..shapes import Indices
from ..trees import with_fields
from .conic import cones_of, stays_sparse
from .form import ConicForm, with_places

_LEAST_VARIABLES = 100
"""A smaller problem stays as it is, and shares its compiled code with others of its shape."""
_DENSE_ROW_COST = 8
_SPARSE_ROW_COST = 2
"""A row costs as much as so many bounds. Every variable gets a bound if any does."""


class _Bounds(NamedTuple):
    """Rows `sign · x ≤ b`, with one sign."""

    rows: Indices
    columns: Indices


class _Shifts(NamedTuple):
    """Equalities that say `t = slope · x + intercept`, of a `t` that only its own cost
    reads."""

    rows: Indices
    defined: Indices
    sources: Indices
    pivots: Vector
    """The coefficients of `t`."""
    slopes: Vector
    intercepts: Vector


class Reduction:
    def __init__(self, form: ConicForm):
        self._form = form
        n = form.c.size
        self._A = with_places(form.A, form.varying[:, :n])
        self._P = with_places(form.P, form.varying_P)
        is_constant = np.diff(form.varying[:, :n].indptr) == 0
        is_constant &= n >= _LEAST_VARIABLES
        self._shifts = self._found_shifts(is_constant)
        self._variables = np.delete(np.arange(n), self._shifts.defined)
        self._places = np.searchsorted(self._variables, np.arange(n))
        self._lower = self._found_bounds(is_constant, -1)
        self._upper = self._found_bounds(is_constant, 1)
        p = form.dims.zero
        self._equalities = np.delete(np.arange(p), self._shifts.rows)
        bounds = np.r_[self._lower.rows, self._upper.rows]
        self._rows = np.delete(np.arange(p, form.b.size), bounds - p)

    def _found_shifts(self, is_constant: Bool[np.ndarray, " rows"]) -> _Shifts:
        A = self._A
        P = self._P.tocoo()
        n = self._form.c.size
        is_alone = np.bincount(A.indices, minlength=n) == 1
        is_alone &= np.bincount(P.row[P.row == P.col], minlength=n) > 0
        is_alone[P.row[P.row != P.col]] = False
        rows = np.flatnonzero(
            (is_constant & (np.diff(A.indptr) == 2))[: self._form.dims.zero]
        )
        first = A.indptr[rows]
        pivots = np.where(is_alone[A.indices[first]], first, first + 1)
        others = 2 * first + 1 - pivots
        is_shift = is_alone[A.indices[pivots]] & (abs(A.data[pivots]) == 1)
        rows, pivots, others = (v[is_shift] for v in (rows, pivots, others))
        return _Shifts(
            rows=rows,
            defined=A.indices[pivots],
            sources=A.indices[others],
            pivots=A.data[pivots],
            slopes=-A.data[others] / A.data[pivots],
            intercepts=self._form.b[rows] / A.data[pivots],
        )

    def _found_bounds(
        self, is_constant: Bool[np.ndarray, " rows"], sign: int
    ) -> _Bounds:
        A = self._A
        dims = self._form.dims
        rows = np.arange(dims.zero, dims.zero + dims.nonneg)
        rows = rows[(is_constant & (np.diff(A.indptr) == 1))[rows]]
        rows = rows[A.data[A.indptr[rows]] == sign]
        columns, firsts = np.unique(A.indices[A.indptr[rows]], return_index=True)
        row_cost = _SPARSE_ROW_COST if stays_sparse(A.shape, A.nnz) else _DENSE_ROW_COST  # pyright: ignore
        count = columns.size if row_cost * columns.size >= self._variables.size else 0
        return _Bounds(rows[firsts][:count], columns[:count])

    def problem(self) -> gx.Problem:
        form = self._form
        shifts = self._shifts
        P, c, offset = self._cost()
        A = self._A[:, self._variables] if shifts.rows.size else self._A
        bounds = self._lower.rows.size + self._upper.rows.size
        problem = gx.Problem(
            c,
            P=_stored(P) if P.nnz else None,
            A=_stored(A[self._equalities]),
            b=form.b[self._equalities],
            G=_stored(A[self._rows]),
            h=form.b[self._rows],
            cones=cones_of(form.dims, form.dims.nonneg - bounds),
            lb=self._limits(self._lower, -1),
            ub=self._limits(self._upper, 1),
            offset=offset,
        )
        may_be_constant = (form.b != 0) | form.varying[
            :, [form.c.size]
        ].toarray().ravel()
        structure = Structure(constants=Marks.of(may_be_constant[self._rows]))
        return with_fields(problem, _structure=structure)

    def _cost(self) -> tuple[csr_array, Vector, float]:
        c = self._form.c
        shifts = self._shifts
        if not shifts.rows.size:
            return self._P, c, 0.0
        weights = self._P.diagonal()[shifts.defined]
        at_intercepts = weights * shifts.intercepts + c[shifts.defined]
        offset = (at_intercepts + c[shifts.defined]) @ shifts.intercepts / 2
        sources = self._places[shifts.sources]
        kept = self._P[self._variables][:, self._variables].tocoo()
        places = (np.r_[kept.row, sources], np.r_[kept.col, sources])
        P = csr_array(
            (np.r_[kept.data, weights * shifts.slopes**2], places), kept.shape
        )
        slopes = np.bincount(
            sources, shifts.slopes * at_intercepts, self._variables.size
        )
        return P, c[self._variables] + slopes, float(offset)

    def _limits(self, bounds: _Bounds, sign: int) -> Vector | None:
        if not bounds.rows.size:
            return None
        limits = np.full(self._variables.size, sign * np.inf)
        limits[self._places[bounds.columns]] = sign * self._form.b[bounds.rows]
        return limits

    def guess(self, init: GuessLike) -> gx.Guess:
        """From one in the terms of the conic form."""
        p = self._form.dims.zero
        n = self._form.c.size
        m = self._form.b.size - p
        guess = checked_guess(init, dict(x=n, s=m, y=p, z=m, z_lb=n, z_ub=n), False)
        rows = self._rows - p

        def part(vector: ArrayLike | None, places: Indices) -> np.ndarray | None:
            return None if vector is None else np.asarray(vector)[places]

        def duals(bounds: _Bounds) -> Vector | None:
            if guess.z is None:
                return None
            z = np.zeros(self._variables.size)
            z[self._places[bounds.columns]] = np.asarray(guess.z)[bounds.rows - p]
            return z

        return gx.Guess(
            np.asarray(guess.x)[self._variables],
            s=part(guess.s, rows),
            y=part(guess.y, self._equalities),
            z=part(guess.z, rows),
            z_lb=duals(self._lower),
            z_ub=duals(self._upper),
        )

    def restored(self, solution: gx.Solution) -> gx.Solution:
        """In the terms of the conic form. A certificate has no constants."""
        form = self._form
        shifts = self._shifts
        certificates = (gx.Status.infeasible, gx.Status.unbounded)
        weight = float(not any(solution.status == status for status in certificates))
        x = np.zeros(form.c.size)
        x[self._variables] = solution.x
        x[shifts.defined] = (
            shifts.slopes * x[shifts.sources] + weight * shifts.intercepts
        )

        duals = np.zeros(form.b.size)
        duals[self._equalities] = solution.y
        duals[self._rows] = solution.z
        duals[self._lower.rows] = solution.z_lb[self._places[self._lower.columns]]
        duals[self._upper.rows] = solution.z_ub[self._places[self._upper.columns]]
        slopes = (self._P.diagonal() * x + form.c)[shifts.defined]
        duals[shifts.rows] = -weight * slopes / shifts.pivots

        slacks = np.zeros(form.b.size)
        slacks[self._rows] = solution.s
        for sign, bounds in ((-1, self._lower), (1, self._upper)):
            sides = form.b[bounds.rows] if weight else 0
            slacks[bounds.rows] = np.clip(sides - sign * x[bounds.columns], 0, INFINITY)
        p = form.dims.zero
        zeros = np.zeros_like(x)
        return dataclasses.replace(
            solution,
            x=x,
            s=slacks[p:],
            y=duals[:p],
            z=duals[p:],
            z_lb=zeros,
            z_ub=zeros,
        )


def _stored(matrix: csr_array) -> Float[np.ndarray, "m n"] | coo_array:
    shape: tuple[int, ...] = matrix.shape  # pyright: ignore
    is_sparse = stays_sparse(shape, matrix.nnz) or is_bordered_block(
        matrix.nnz, math.prod(shape)
    )
    return coo_array(matrix) if is_sparse else matrix.toarray()
