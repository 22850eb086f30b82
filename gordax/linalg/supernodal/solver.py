"""The factorisation as a lineax solver."""

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...backend.precision import in_float64
from ...shapes import Scalar
from .. import matrices
from ..definite import Options, Solved
from ..quasidefinite import (
    ROW,
    VARIABLE,
    Quasidefinite,
    SymmetricSolver,
    update_rounding,
    verdict,
)
from . import numeric
from .plan import Plan, plan_of


class _Factor(eqx.Module):
    plan: Plan = eqx.field(static=True)
    panels: list[numeric.Panel]
    half: matrices.Triplets


class SupernodalLDL(SymmetricSolver):
    """Sparse `LDLᵀ` in plain JAX, for `linear_solver=`.

    On a GPU or TPU it is the default wherever a large problem's pattern is known when the
    function is traced, and it costs less than a dense factorisation. The host orders the
    pattern once; the device then runs a few batched dense operations for each level of the
    elimination tree. A matrix whose pattern is not known counts as full. It does not
    pivot, so an operator of your own must be tagged positive or negative semidefinite.
    """

    def init(self, operator: lx.AbstractLinearOperator, options: Options) -> _Factor:
        if not isinstance(operator, Quasidefinite):
            operator = _definite(operator)
        half = operator.half
        assert half.pattern is not None
        plan = plan_of(half.pattern, operator.ranks)
        reg_factor = jnp.asarray(options.get("reg_factor", 1), half.values.dtype)
        operands = (half.values, reg_factor)

        def factor(
            operands: tuple[Float[Array, " entries"], Scalar],
        ) -> list[numeric.Panel]:
            values, reg_factor = operands
            return numeric.factor(plan, values, update_rounding(reg_factor))

        if options.get("wide"):
            return _Factor(plan, in_float64(factor, operands), half)
        return _Factor(plan, factor(operands), half)

    def compute(
        self, state: _Factor, vector: PyTree[Array], options: Options
    ) -> Solved:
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
    return Quasidefinite(half, np.full(half.shape[0], VARIABLE if positive else ROW))
