"""From the solution of the conic form to the values of CVXPY's variables, in JAX."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solvers.solver_inverse_data import SolverInverseData
from jaxtyping import Array

from .canonical import Canonical
from .solver import Gordax
from .tensors import as_index

_Value = np.ndarray | complex | None
"""What CVXPY gives as the value of a variable."""
_Reader = Callable[[np.ndarray], _Value]


class Outputs:
    """Where each requested variable lies in the primal or the dual solution."""

    def __init__(self, canonical: Canonical, variables: Sequence[cp.Variable]):
        if not isinstance(variables, list | tuple) or not all(
            isinstance(variable, cp.Variable) for variable in variables
        ):
            raise ValueError("variables must be a list or tuple of cvxpy.Variable.")
        problem = canonical.problem
        program = canonical.program
        primal = {variable.id for variable in problem.variables()}
        owners = {v.id: c for c in problem.constraints for v in c.dual_variables}
        self.geometric = any(isinstance(v, Dgp2Dcp) for v in canonical.chain.reductions)
        self.sources = []
        for variable in variables:
            if variable.id in primal:
                read = partial(_primal, canonical, variable)
                size = program.x.size
            elif variable.id in owners:
                read = partial(_dual, canonical, owners[variable.id], variable)
                size = program.constr_size
            else:
                raise ValueError(
                    f"{variable.name()} is neither a variable of the problem nor a dual "
                    "variable of one of its constraints."
                )
            self.sources.append((variable.id in primal, _Gather(read, size, variable)))

    def values(
        self, primal: Array, duals: Array, objective: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """The variables and the objective, from those of the conic form."""
        values = tuple(
            self._unlogged(gather(primal)) if is_primal else gather(duals)
            for is_primal, gather in self.sources
        )
        return values, self._unlogged(objective)

    def _unlogged(self, value: Array) -> Array:
        """The conic form of a geometric program holds logarithms."""
        if not self.geometric:
            return value
        # The ray of an unbounded member may be long, and its value must stay finite.
        most = float(np.log(jnp.finfo(value.dtype).max)) - 1
        return jnp.exp(jnp.minimum(value, most))


class _Gather:
    """A linear map whose every output is a multiple of one input, found by probing."""

    def __init__(self, read: _Reader, size: int, variable: cp.Variable):
        def probe(vector: np.ndarray) -> np.ndarray:
            value = read(vector)
            if value is None:
                raise ValueError(f"CVXPY gives no value for {variable.name()}.")
            value = np.reshape(value, variable.shape)
            return np.stack([np.real(value), np.imag(value)])

        places = np.arange(size, dtype=float)
        weights = probe(np.ones(size))
        self.places = np.rint(probe(places) / np.where(weights, weights, 1)).astype(int)
        if not np.allclose(probe(np.cos(places)), weights * np.cos(self.places)):
            raise ValueError(f"The layer cannot recover {variable.name()}.")
        self.weights = weights if weights[1].any() else weights[:1]

    def __call__(self, vector: Array) -> Array:
        parts = [
            vector[..., as_index(places)] * weights.astype(vector.dtype)
            for weights, places in zip(self.weights, self.places, strict=False)
        ]
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)


def _primal(canonical: Canonical, variable: cp.Variable, x: np.ndarray) -> _Value:
    """A variable's value, or its logarithm in a geometric program."""
    if variable.size == 0:
        return np.zeros(variable.shape)
    values = canonical.program.split_solution(x)
    for reduction in reversed(canonical.chain.reductions):
        if isinstance(reduction, Dgp2Dcp):
            values = {old: values[new] for old, (new,) in reduction.var_id_map.items()}
        else:
            values = reduction.var_forward(values)
    # CVXPY drops a complex scalar that is zero.
    value = values.get(variable.id, 0 if variable.is_complex() else None)
    return value.toarray() if scipy.sparse.issparse(value) else value  # pyright: ignore


def _dual(
    canonical: Canonical,
    constraint: cp.Constraint,
    variable: cp.Variable,
    duals: np.ndarray,
) -> _Value:
    """The value that CVXPY would give to a dual variable."""
    reductions = canonical.chain.reductions
    x = canonical.program.x
    *steps, (solver, rows) = zip(reductions, canonical.inverse_data, strict=True)
    primal = {x.id: np.zeros(x.size)}
    assert isinstance(solver, Gordax) and isinstance(rows, SolverInverseData)
    split = solver.split_duals(duals, rows)
    solution = CvxpySolution(cp.OPTIMAL, 0.0, primal, split, {})
    for reduction, inverse_data in reversed(steps):
        solution = reduction.invert(solution, inverse_data)
    if constraint.id not in solution.dual_vars:
        return None
    scratch = copy.copy(constraint)
    stand_ins = {v.id: cp.Variable(v.shape) for v in constraint.dual_variables}
    scratch.dual_variables = list(stand_ins.values())
    scratch.save_dual_value(solution.dual_vars[constraint.id])
    value = stand_ins[variable.id].value
    return None if value is None else np.asarray(value)
