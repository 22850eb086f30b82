"""What the presolve hands to a solver."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..shapes import Count, Flag, Scalar
from .criteria import Criteria
from .fixed import FixedVariables
from .layout import Point
from .program import Program
from .scaling import Scale
from .sizes import DataNorms


class Task(eqx.Module):
    """Everything that does not change in a run, in the units of the scaled `program`.

    That is to minimise `½xᵀPx + cᵀx` subject to `Ax = b` and `s = h − Gx ∈ K`, whose rows
    include the bounds. `gap` and `guess` are those of `solve`, or `None`.
    """

    program: Program
    scale: Scale
    gap: Scalar | None
    guess: Point | None
    rtol: Scalar
    atol: Scalar
    max_steps: Count
    valid: Flag
    pins: FixedVariables | None = None
    """The variables whose two bounds are equal, which have been substituted out."""
    extra: PyTree = None
    """What the solver added in `complete`."""
    is_lifted: bool = eqx.field(static=True, default=False)
    """Whether the user's quadratic cost has been rewritten as a cone constraint."""
    interior: Point | None = None
    """For a `Method` that needs it, the point of the central path at `μ = 1`."""
    shift: Scalar | None = None
    """The `t` for which `P + t·diag(P)` is used, so that a rounded `P` is convex."""

    @property
    def criteria(self) -> Criteria:
        """The termination criteria."""
        norms = DataNorms.of(self.program, self.scale)
        return Criteria(norms, self.scale, self.rtol, self.atol)


def final_mu(task: Task) -> Scalar:
    """`ε/ν`, or zero when no gap is asked for."""
    if task.gap is None:
        return jnp.zeros((), task.program.dtype)
    return task.gap / jnp.maximum(task.program.degree, 1)
