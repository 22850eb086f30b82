"""Check a parametrised CVXPY problem, and run CVXPY's reductions on it once."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.inverse_data import InverseData
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from cvxpy.settings import PARAM_PROB

from .solver import Gordax


class Canonical(NamedTuple):
    """A problem with its conic form, whose data are affine in the parameters."""

    problem: cp.Problem
    program: ParamConeProg
    chain: SolvingChain
    inverse_data: list[InverseData]
    """What each reduction of the chain needs to map a solution back."""


def canonicalise(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    gp: bool,
    verbose: bool,
    canon_backend: str | None,
) -> Canonical:
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, but is {type(problem)}.")
    _check_convexity(problem, gp)
    # Either way it is a copy, since CVXPY keeps one compilation for each problem.
    stated = problem
    if gp:
        problem = cp.Problem(stated.objective, stated.constraints)
    else:
        problem = _unshifted(stated)
    _check_dpp(problem, stated, gp)
    _check_parameters(problem, parameters)
    data, chain, inverse_data = problem.get_problem_data(
        Gordax(), gp, enforce_dpp=True, verbose=verbose, canon_backend=canon_backend
    )
    assert chain is not None
    return Canonical(problem, data[PARAM_PROB], chain, inverse_data)


def _unshifted(problem: cp.Problem) -> cp.Problem:
    """With a new variable for each argument of the cost's `quad_form`s that has a parameter.

    For a solver that takes a quadratic cost, CVXPY lets the matrix be a parameter, and then
    refuses one in the argument even where the matrix is a constant.
    """
    added = []

    def rewritten(expression: cp.Expression) -> cp.Expression:
        if not (isinstance(expression, Atom) and expression.parameters()):
            return expression
        if not isinstance(expression, QuadForm):
            return expression.copy([rewritten(v) for v in expression.args])
        argument, matrix = expression.args
        if not argument.parameters() or matrix.parameters():
            return expression
        if argument.is_affine():
            new = cp.Variable(argument.shape, complex=argument.is_complex())
            added.append(new == argument)
        else:
            # The form is monotone in it, or the problem would not be DCP.
            sign = 1 if argument.is_convex() else -1
            new = cp.Variable(argument.shape)
            added.append(sign * new >= sign * argument)
        return expression.copy([new, matrix])

    objective = type(problem.objective)(rewritten(problem.objective.expr))
    return cp.Problem(objective, [*problem.constraints, *added])


def _check_convexity(problem: cp.Problem, gp: bool) -> None:
    if not problem.variables():
        raise ValueError("The problem has no variables.")
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer variables, so it is not convex.")
    if gp and not problem.is_dgp():
        raise ValueError("The problem must be DPP for gp=True, but is not even DGP.")
    if not gp and not problem.is_dcp():
        hint = " It is a geometric program: pass gp=True." if problem.is_dgp() else ""
        raise ValueError(f"The problem must be DPP, but is not even DCP.{hint}")


def _check_dpp(problem: cp.Problem, stated: cp.Problem, gp: bool) -> None:
    context = "dgp" if gp else "dcp"
    if not problem.is_dpp(context, quad_form_dpp="qp"):  # pyright: ignore
        broken = (c for c in stated.constraints if not c.is_dpp(context))
        raise ValueError(
            f"The problem must be DPP, but `{next(broken, stated.objective)}` is not "
            "DPP. Parameters must enter affinely: compute a product or a function of "
            "parameters in JAX, and pass it as a parameter of its own."
        )


def _check_parameters(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
    if not isinstance(parameters, list | tuple) or not all(
        isinstance(parameter, cp.Parameter) for parameter in parameters
    ):
        raise ValueError("parameters must be a list or tuple of cvxpy.Parameter.")
    listed = {p.id: p for p in parameters}
    needed = {p.id: p for p in problem.parameters()}
    faults = [f"{p.name()} is missing" for k, p in needed.items() if k not in listed]
    faults += [f"{p.name()} is not in it" for k, p in listed.items() if k not in needed]
    if len(listed) < len(parameters):
        faults.append("one is listed twice")
    if faults:
        cause = " and ".join(faults)
        raise ValueError(f"parameters must exactly match the problem's, but {cause}.")
