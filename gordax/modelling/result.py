"""What `minimize` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..model.solution import Solution, blank_like, members
from ..model.status import Status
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
            return result_of(model, Solution.blank(model.marked))

        return blank_like(jax.eval_shape(blank, variables))


def result_of(model: Formulation, solution: Solution) -> Result:
    parts = model.variables(solution), model.duals(solution), model.objective(solution)
    return Result(*parts, solution.status, solution)
