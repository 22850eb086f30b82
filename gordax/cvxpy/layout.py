"""CVXPY's conic form as terms, and where each of its rows and columns goes in a problem."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from . import presolve
from .canonical import Canonical
from .tensors import CONSTANT, Places, Terms


class ConicTerms(NamedTuple):
    """The data of the conic form, which has `n` variables."""

    n: int
    cost: Terms
    """The column `[c; offset]`."""
    P: Terms
    constraints: Terms
    """`[−A b; −G h]`."""
    logged: set[int]
    """The ids of the parameters whose logarithms are needed."""

    @staticmethod
    def of(canonical: Canonical, parameters: Sequence[cp.Parameter]) -> "ConicTerms":
        program = canonical.program
        n = program.x.size
        owners, features, logged = _sources(canonical, parameters)
        return ConicTerms(
            n,
            cost=Terms.of(program.q, n + 1, owners, features),
            P=Terms.of(program.P, n, owners, features),
            constraints=Terms.of(program.A, program.constr_size, owners, features),
            logged=logged,
        )

    @property
    def matrix(self) -> Terms:
        """`[−A; −G]`."""
        return self.constraints.where(self.constraints.column < self.n)


class Layout(NamedTuple):
    """What each row and column of the conic form becomes."""

    variables: Places
    """The columns that stay variables."""
    equalities: Places
    cone_rows: Places
    lower: Terms
    """The pivots of the rows that become lower bounds."""
    upper: Terms
    defined: Terms
    """The pivots of the variables that become the residuals of squares."""

    @staticmethod
    def of(canonical: Canonical, terms: ConicTerms) -> "Layout":
        dims = canonical.program.cone_dims
        matrix = terms.matrix
        p = dims.zero
        m = canonical.program.constr_size
        defined = presolve.definitions(matrix, terms.P, p, terms.n)
        variables = np.setdiff1d(np.arange(terms.n), defined.column)
        orthant = np.arange(p, p + dims.nonneg)
        lower = presolve.bounds(matrix, orthant, 1, variables.size)
        upper = presolve.bounds(matrix, orthant, -1, variables.size)
        equalities = np.setdiff1d(np.arange(p), defined.row)
        cone_rows = np.setdiff1d(np.arange(p, m), np.r_[lower.row, upper.row])
        return Layout(variables, equalities, cone_rows, lower, upper, defined)

    @property
    def column_order(self) -> Places:
        """What takes the variables, and then the residuals, to CVXPY's order."""
        return np.argsort(np.r_[self.variables, self.defined.column])

    @property
    def row_order(self) -> Places:
        """Likewise for the duals, in the order of the fields."""
        bounds = np.r_[self.lower.row, self.upper.row]
        return np.argsort(
            np.r_[self.equalities, self.cone_rows, bounds, self.defined.row]
        )


def _sources(
    canonical: Canonical, parameters: Sequence[cp.Parameter]
) -> tuple[Places, Places, set[int]]:
    """The owner and the feature behind each entry of CVXPY's vector of parameters.

    CVXPY's reductions only move entries, so sending the features' own places through
    them shows where each one goes. Also returns the parameters that need a logarithm.
    """
    starts = np.cumsum([0, *(2 * parameter.size for parameter in parameters)])
    places = {}
    for parameter, start in zip(parameters, starts[:-1], strict=True):
        real = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        imaginary = 1j * (real + parameter.size) if parameter.is_complex() else 0
        places[parameter.id] = real + imaginary
    places, logged = _reduced(canonical, places)

    program = canonical.program
    sources = np.full(program.total_param_size + 1, starts[-1])
    for parameter in program.parameters:
        first = program.param_id_to_col[parameter.id]
        sources[first : first + parameter.size] = np.ravel(places[parameter.id], "F")
    owners = np.searchsorted(starts, sources, side="right") - 1
    features = sources - starts[owners]
    return np.where(sources == starts[-1], CONSTANT, owners), features, logged


def _reduced(
    canonical: Canonical, places: dict[int, np.ndarray]
) -> tuple[dict[int, np.ndarray], set[int]]:
    """The places after CVXPY's reductions, and the parameters whose logarithms those take."""
    logged = set()
    for reduction in canonical.chain.reductions:
        if isinstance(reduction, Dgp2Dcp):
            for old, (new,) in reduction.param_id_map.items():
                places[new] = places[old] + np.size(places[old])
                logged.add(old)
        else:
            places = reduction.param_forward(places)
    return places, logged
