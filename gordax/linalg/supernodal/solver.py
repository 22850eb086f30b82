"""The factorisation as a lineax solver."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...backend.precision import in_float64
from .. import matrices
from ..quasidefinite import Quasidefinite, SymmetricSolver, verdict
from . import numeric
from .plan import Plan, plan_of

_ROUNDING = 2
"""An update may be wrong by this many `eps` of itself."""


class _Factor(eqx.Module):
    plan: Plan = eqx.field(static=True)
    panels: list[numeric.Panel]
    half: matrices.Triplets


class SupernodalLDL(SymmetricSolver):
    """Sparse `LDLᵀ` in plain JAX, for `linear_solver=`.

    It is the default wherever a large problem's pattern is known when the function is
    traced, and it costs less than a dense factorisation. The host orders the pattern
    once; the device then runs a few batched dense operations for each level of the
    elimination tree. A matrix whose pattern is not known counts as full. It does not
    pivot, so an operator of your own must be tagged positive or negative semidefinite.
    """

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Any:
        if not isinstance(operator, Quasidefinite):
            operator = _definite(operator)
        half = operator.half
        assert half.pattern is not None
        plan = plan_of(half.pattern, operator.ranks)
        reg_factor = jnp.asarray(options.get("reg_factor", 1), half.values.dtype)
        given = half.values, reg_factor

        def factor(given: tuple[Array, Array]) -> list[numeric.Panel]:
            values, reg_factor = given
            eps = float(jnp.finfo(values.dtype).eps)
            return numeric.factor(plan, values, _ROUNDING * eps * reg_factor)

        panels = in_float64(factor, given) if options.get("wide") else factor(given)
        return _Factor(plan, panels, half)

    def compute(self, state: Any, vector: Any, options: dict[str, Any]) -> Any:
        rhs, unravel = ravel_pytree(vector)
        solution = numeric.solve(state.plan, state.panels, rhs)
        return unravel(solution), verdict(state.half, rhs, solution, options), {}


def _definite(operator: lx.AbstractLinearOperator) -> Quasidefinite:
    positive = lx.is_positive_semidefinite(operator)
    if not (positive or lx.is_negative_semidefinite(operator)):
        raise ValueError(
            "SupernodalLDL needs an operator that is tagged positive or negative "
            "semidefinite."
        )
    half = matrices.half_of(operator.as_matrix())
    return Quasidefinite(half, np.full(half.shape[0], int(positive)))
