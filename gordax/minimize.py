"""`minimize`: function → problem → solution → result."""

from typing import Any

from jaxtyping import PyTree

from .model.failures import raise_on_failure
from .modelling.formulation import formulated
from .modelling.result import Result, result_of
from .modelling.tracing import Model
from .solve import solve
from .solvers import Solver


def minimize(
    fn: Model,
    variables: PyTree,
    args: PyTree = None,
    solver: Solver | None = None,
    *,
    linearize: bool = False,
    **options: Any,
) -> Result:
    """Solve a problem that is stated as a JAX function.

    The result is differentiable in `args`, and in all that `fn` closes over.

    Args:
        fn: Called as `fn(variables, args)`. It returns a cost that is convex and quadratic
            in the variables, and any pytree of constraints that are affine in them, from
            `equal`, `at_most`, `between`, `psd` and `inside`.
        variables: Any pytree of arrays. Only their shapes and types matter, unless
            `linearize` is set.
        args: Anything. `fn` may do with it whatever JAX can.
        solver: As for `solve`.
        linearize: Whether to expand the constraints to first order, and the cost to second,
            at `variables`. That is one step of sequential convex programming, which is
            differentiable in `variables` too.
        options: Arguments of `solve`. `init` takes an earlier `Result`.

    Raises:
        ValueError: If a constraint is not affine, or the cost is not quadratic. It names
            the constraint, the operation and the line.
    """
    model = formulated(fn, variables, args, linearize)
    throw = options.pop("throw", True)
    if isinstance(options.get("init"), Result):
        options["init"] = options["init"].solution
    solution = solve(model.for_solver, solver, throw=False, **options)
    if throw:
        gap = options.get("gap")
        solution = raise_on_failure(solution, model.problem, gap, model.asymmetries)
    return result_of(model, solution)
