"""The auxiliary problems of a diagnosis: by the simplex method, if they are linear."""

import time

import jax
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array

from ..backend.precision import enable_x64
from ..cones import Nonnegative
from ..model import Problem, status_name
from ..solve import solve
from .constraints import Constraints, Vector

SECONDS = 60.0
"""After this long, no more auxiliary problems are begun."""
_MOST_DENSE = 250_000
_SIMPLEX_TOLERANCE = 1e-9
_CONIC_NOISE = 1e-6

_Optimum = tuple[Vector, Vector] | None


class Undecided(Exception):
    """An auxiliary problem was not solved, or time ran out."""


class Programs:
    """Solves problems over the cones of some constraints, until a deadline."""

    def __init__(self, constraints: Constraints):
        self.curved = constraints.curved
        self._doubt = constraints.doubt
        self.noise = _CONIC_NOISE if self.curved else _SIMPLEX_TOLERANCE
        """How far from zero a scaled quantity may be that is truly zero."""
        self._deadline = time.monotonic() + SECONDS

    def minimise(
        self, c: Vector, G: coo_array, h: Vector, A: csr_array, b: Vector
    ) -> _Optimum:
        """`x` and `z` at the least `cᵀx` with `Ax = b`, `h − Gx ∈ K`; `None` if infeasible.

        The last rows of `G` belong to the curved cones, and the others are linear.
        """
        if time.monotonic() >= self._deadline:
            raise Undecided
        if self.curved:
            return self._conic(c, G, h, A, b)
        options = dict(
            time_limit=max(self._deadline - time.monotonic(), 0),
            primal_feasibility_tolerance=_SIMPLEX_TOLERANCE,
            # Rows that are parallel but for rounding meet far away. Do not go there.
            dual_feasibility_tolerance=self._doubt,
        )
        found = linprog(c, G, h, A, b, (None, None), "highs-ds", options=options)
        if found.status == 0:
            return found.x, -found.ineqlin.marginals
        if found.status == 2:
            return None
        raise Undecided

    def _conic(
        self, c: Vector, G: coo_array, h: Vector, A: csr_array, b: Vector
    ) -> _Optimum:
        linear = h.size - sum(cone.dim for cone in self.curved)
        small = (h.size + b.size + c.size) * c.size <= _MOST_DENSE
        matrices = dict(A=A.toarray(), G=G.toarray()) if small else dict(A=A, G=G)
        with enable_x64(True):
            cones = [Nonnegative(linear), *self.curved]
            problem = Problem(c, b=b, h=h, cones=cones, **matrices)  # pyright: ignore
            found = jax.device_get(solve(problem, throw=False))
        status = status_name(found.status)
        errors = (found.primal_residual, found.dual_residual, found.gap)
        if status == "optimal" or (status == "inaccurate" and max(errors) < self.noise):
            return np.asarray(found.x), np.asarray(found.z)
        if status == "infeasible":
            return None
        raise Undecided


def without_noise(values: Vector, share: float) -> Vector:
    return np.where(np.abs(values) > share * np.abs(values).max(initial=0), values, 0)
