"""Check a parametrised CVXPY problem, and run CVXPY's reductions on it once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.settings import PARAM_PROB
from cvxpy.utilities import scopes

from .solver import Gordax


class Canonical(NamedTuple):
    """A problem with its conic form, whose data are affine in the parameters."""

    problem: cp.Problem
    program: Any
    """CVXPY's `ParamConeProg`."""
    chain: Any
    inverse_data: list[Any]


def canonicalise(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    gp: bool,
    verbose: bool,
    canon_backend: str | None,
) -> Canonical:
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, but is {type(problem)}.")
    _check_rules(problem, gp)
    _check_parameters(problem, parameters)
    # A copy, since CVXPY keeps one compilation for each problem.
    problem = cp.Problem(problem.objective, problem.constraints)
    with scopes.quad_form_dpp_scope():
        data, chain, inverse_data = problem.get_problem_data(
            Gordax(), gp, enforce_dpp=True, verbose=verbose, canon_backend=canon_backend
        )
    return Canonical(problem, data[PARAM_PROB], chain, inverse_data)


def _check_rules(problem: cp.Problem, gp: bool) -> None:
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer variables, so it is not convex.")
    if gp and not problem.is_dgp():
        raise ValueError("The problem must be DPP for gp=True, but is not even DGP.")
    if not gp and not problem.is_dcp():
        hint = " It is a geometric program: pass gp=True." if problem.is_dgp() else ""
        raise ValueError(f"The problem must be DPP, but is not even DCP.{hint}")
    context = "dgp" if gp else "dcp"
    if not problem.is_dpp(context, quad_form_dpp="qp"):  # pyright: ignore
        broken = (c for c in problem.constraints if not c.is_dpp(context))
        raise ValueError(
            f"The problem must be DPP, but `{next(broken, problem.objective)}` is not "
            "DPP. Parameters must enter affinely: compute a product or a function of "
            "parameters in JAX, and pass it as a parameter of its own."
        )


def _check_parameters(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
    if not isinstance(parameters, list | tuple) or not all(
        isinstance(parameter, cp.Parameter) for parameter in parameters
    ):
        raise ValueError("parameters must be a list or tuple of cvxpy.Parameter.")
    given, needed = ({p.id: p for p in ps} for ps in (parameters, problem.parameters()))
    faults = [f"{p.name()} is missing" for k, p in needed.items() if k not in given]
    faults += [f"{p.name()} is not in it" for k, p in given.items() if k not in needed]
    if len(given) < len(parameters):
        faults.append("one is listed twice")
    if faults:
        cause = " and ".join(faults)
        raise ValueError(f"parameters must exactly match the problem's, but {cause}.")
