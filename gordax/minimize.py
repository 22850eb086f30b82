"""`minimize` and `maximize`: function → problem → solution → result."""

from typing import Unpack

from jaxtyping import PyTree

from .model.failures import raise_on_failure
from .modelling.formulation import Formulation, formulated
from .modelling.result import Result, result_of
from .modelling.tracing import Model
from .request import Gap, Init, Options, checked_request
from .solve import solve_and_revise, solve_one
from .solvers import Solver


def minimize(
    fn: Model,
    variables: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    *,
    linearize: bool = False,
    gap: Gap = None,
    init: Result | Init = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Solve a convex problem that is stated as a JAX function.

    The result is differentiable in `args`, and in all that `fn` closes over.

    Args:
        fn: Called as `fn(variables, args)`. It returns a convex cost, and any pytree of
            constraints from `equal`, `at_most`, `at_least`, `between`, `psd` and `inside`.
        variables: Any pytree of real or complex arrays, and of `Symmetric` and `Hermitian`.
            Only their shapes and types matter, unless `linearize` is set.
        args: Anything. `fn` may do with it whatever JAX can.
        solver: As for `solve`.
        linearize: Whether to expand what is not convex at `variables`: the constraints to
            first order, and the cost to second. That is one step of sequential convex
            programming, which is differentiable in `variables` too.
        gap: As for `solve`.
        init: As for `solve`, or an earlier `Result`.
        throw: As for `solve`.
        options: Other arguments of `solve`.

    Raises:
        ValueError: If the rules of composition cannot show that the problem is convex. It
            names the constraint, the operation and the line.
    """
    model = formulated(fn, variables, args, linearize, sense=1)
    return _solved(model, solver, gap, init, throw, options)


def maximize(
    fn: Model,
    variables: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    *,
    linearize: bool = False,
    gap: Gap = None,
    init: Result | Init = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Result:
    """`minimize` for a concave objective, which it maximises.

    The duals are those of minimising its negative, and a soft constraint's penalty is
    subtracted from it.
    """
    model = formulated(fn, variables, args, linearize, sense=-1)
    return _solved(model, solver, gap, init, throw, options)


def _solved(
    model: Formulation,
    solver: Solver | None,
    gap: Gap,
    init: Result | Init,
    throw: bool,
    options: Options,
) -> Result:
    start = init.solution if isinstance(init, Result) else init
    request = checked_request(model.for_solver, solver, gap, False, start, **options)
    if model.expansion.omissions is None:
        solution = solve_one(request)
    else:
        solution = solve_and_revise(request, model.with_omitted_terms)
    if throw:
        solution = raise_on_failure(solution, model.problem, gap, model.faults)
    return result_of(model, solution, has_gap=gap is not None)
