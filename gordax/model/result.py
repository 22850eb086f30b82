"""`minimize`, and what it returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..failures import raise_on_failure
from ..solution import Solution, Status, blank_like, members
from ..solve import solve
from ..solvers import Solver
from .formulation import Formulation, formulated


class Result(eqx.Module):
    """The solution of a model, in its own terms. `result[i]` is a member of a batch."""

    variables: Any
    """The optimal values, in the pytree of `variables`."""
    duals: Any
    """The Lagrange multipliers, in the pytree of the constraints. Each has its constraint's
    shape."""
    objective: Float[Array, "*batch"]
    """The cost at `variables`, with the penalties of soft constraints."""
    status: Status
    """How the solve ended. `status_name` gives its name."""
    solution: Solution
    """The `Solution` of the `Problem` from `formulate`, with its steps, gap and
    residuals."""

    @property
    def is_optimal(self) -> Bool[Array, "*batch"]:
        """Whether the status is `optimal`."""
        return self.solution.is_optimal

    def __getitem__(self, index: Any) -> "Result":
        return members(self, jnp.shape(self.objective), index)

    @staticmethod
    def blank(
        fn: Callable[..., Any],
        variables: Any,
        args: Any = None,
        *,
        linearize: bool = True,
    ) -> "Result":
        """The shapes and types of this model's result, with NaN for every number.

        As `init=` it means a cold start, so `lax.scan` can carry it into its first step. It
        suits a call of `minimize` with or without `linearize`.
        """

        def blank(point: Any) -> Result:
            model = formulated(fn, point, args, linearize)
            return _result(model, Solution.blank(model.problem))

        return blank_like(jax.eval_shape(blank, variables))


def minimize(
    fn: Callable[..., Any],
    variables: Any,
    args: Any = None,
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
    model, throw = (
        formulated(fn, variables, args, linearize),
        options.pop("throw", True),
    )
    if isinstance(options.get("init"), Result):
        options["init"] = options["init"].solution
    solution = solve(model.marked, solver, throw=False, **options)
    if throw:
        gap = options.get("gap")
        solution = raise_on_failure(solution, model.problem, gap, model.asymmetries)
    return _result(model, solution)


def _result(model: Formulation, solution: Solution) -> Result:
    parts = model.variables(solution), model.duals(solution), model.objective(solution)
    return Result(*parts, solution.status, solution)
