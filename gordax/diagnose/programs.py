"""The auxiliary problems of a diagnosis: by the simplex method, if they are linear."""

import time
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array

from ..backend.precision import enable_x64
from ..cones import Nonnegative
from ..model import Problem, status_name
from ..model.snapshot import Vector
from ..solve import solve
from .constraints import Constraints

SECONDS = 60.0
"""After this long, no more auxiliary problems are begun."""
_MOST_DENSE = 250_000
"""A conic problem with at most so many cells is solved with dense matrices."""
_SIMPLEX_TOLERANCE = 1e-9
_CONIC_NOISE = 1e-6
_LINPROG_OPTIMAL = 0
_LINPROG_INFEASIBLE = 2


class Optimum(NamedTuple):
    x: Vector
    z: Vector


class Undecided(Exception):
    """An auxiliary problem was not solved, or time ran out."""


class Programs:
    """Solves problems over the cones of some constraints, until a deadline."""

    def __init__(self, constraints: Constraints):
        self.curved = constraints.curved
        self._rounding = constraints.rounding
        self.noise = _CONIC_NOISE if self.curved else _SIMPLEX_TOLERANCE
        """How far from zero a scaled quantity may be that is truly zero."""
        self._deadline = time.monotonic() + SECONDS

    def minimise(
        self, c: Vector, G: coo_array, h: Vector, A: csr_array, b: Vector
    ) -> Optimum | None:
        """The least `cᵀx` with `Ax = b`, `h − Gx ∈ K`; `None` if infeasible.

        The last rows of `G` belong to the curved cones, and the others are linear.
        """
        if time.monotonic() >= self._deadline:
            raise Undecided
        if self.curved:
            return self._conic(c, G, h, A, b)
        return self._linear(c, G, h, A, b)

    def _linear(
        self, c: Vector, G: coo_array, h: Vector, A: csr_array, b: Vector
    ) -> Optimum | None:
        options = dict(
            time_limit=max(self._deadline - time.monotonic(), 0),
            primal_feasibility_tolerance=_SIMPLEX_TOLERANCE,
            # Rows that are parallel but for rounding meet far away. Do not go there.
            dual_feasibility_tolerance=self._rounding,
        )
        result = linprog(c, G, h, A, b, (None, None), "highs-ds", options=options)
        if result.status == _LINPROG_OPTIMAL:
            return Optimum(result.x, -result.ineqlin.marginals)
        if result.status == _LINPROG_INFEASIBLE:
            return None
        raise Undecided

    def _conic(
        self, c: Vector, G: coo_array, h: Vector, A: csr_array, b: Vector
    ) -> Optimum | None:
        linear = h.size - sum(cone.dim for cone in self.curved)
        is_small = (h.size + b.size + c.size) * c.size <= _MOST_DENSE
        with enable_x64(True):
            cones = [Nonnegative(linear), *self.curved]
            problem = Problem(
                c,
                A=A.toarray() if is_small else A,
                b=b,
                G=G.toarray() if is_small else G,
                h=h,
                cones=cones,
            )
            solution = jax.device_get(solve(problem, throw=False))
        status = status_name(solution.status)
        errors = (solution.primal_residual, solution.dual_residual, solution.gap)
        if status == "optimal" or (status == "inaccurate" and max(errors) < self.noise):
            return Optimum(np.asarray(solution.x), np.asarray(solution.z))
        if status == "infeasible":
            return None
        raise Undecided


def without_noise(values: Vector, share: float) -> Vector:
    return np.where(np.abs(values) > share * np.abs(values).max(initial=0), values, 0)
