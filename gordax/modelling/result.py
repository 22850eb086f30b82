"""What `minimize` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..model.solution import BatchIndex, Solution, blank_like, members
from ..model.status import Status
from .formulation import Formulation, formulated
from .tracing import Model


class Result(eqx.Module):
    """The solution of a model, in its own terms. `result[i]` is a member of a batch."""

    variables: PyTree
    """The optimal values, in the pytree of `variables`."""
    duals: PyTree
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

    def __getitem__(self, index: BatchIndex) -> "Result":
        return members(self, jnp.shape(self.objective), index)

    @staticmethod
    def blank(
        fn: Model,
        variables: PyTree,
        args: PyTree = None,
        *,
        linearize: bool = True,
        maximize: bool = False,
    ) -> "Result":
        """The shapes and types of this model's result, with NaN for every number.

        As `init=` it means a cold start, so `lax.scan` can carry it into its first step. It
        suits a call of `minimize` with or without `linearize`, unless an inequality is
        convex only by the sign of traced data. For `maximize`, pass `maximize=True`.
        """

        def blank(point: PyTree) -> Result:
            model = formulated(fn, point, args, linearize, -1 if maximize else 1)
            return result_of(model, Solution.blank(model.for_solver), has_gap=False)

        return blank_like(jax.eval_shape(blank, variables))


def result_of(model: Formulation, solution: Solution, has_gap: bool) -> Result:
    return Result(
        variables=model.variables(solution),
        duals=model.duals(solution),
        objective=model.objective(solution, has_gap),
        status=solution.status,
        solution=solution,
    )
