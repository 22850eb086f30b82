"""The optimality conditions of a point on the central path, or of the path's end."""

import jax
import jax.numpy as jnp
from lineax import AbstractLinearSolver

from ..cones import Cone
from ..cones.contact import Contact
from ..kkt import newton_system
from ..presolve import Code, Outcome, Task, final_mu
from ..shapes import Rows
from ..trees import advance
from .active_set import linearise
from .implicit import Conditions, Unknowns

_REFINEMENTS = 3
"""Rounds of iterative refinement with one factorisation. Each gains at least a digit, even
if the gap is near its rounding error."""


def central_conditions(
    linear_solver: AbstractLinearSolver | None,
    task: Task,
    outcome: Outcome,
    limit: bool = True,
) -> Conditions:
    """The linear equations, and `z + μ∇F(s) = 0`.

    Where the run ended on a gap `ε`, `μ` is `ε/ν` and moves with it. Anywhere else
    `μ` is zero, so that the derivative is the solution's own. Without `limit`, each
    cone keeps the `μ` that it reached.
    """
    on_gap = task.gap is not None and outcome.status == Code.OPTIMAL
    base_task, end = jax.lax.stop_gradient((task, outcome.point))
    program = base_task.program
    if limit:
        mu = jnp.full_like(end.s, jnp.where(on_gap, final_mu(base_task), 0))
    else:
        mu = program.cones.join(lambda cone, s, z: cone.local_gap(s, z), end.s, end.z)
    # A derivative is ruled by the weakest directions, which a single factor loses.
    system = newton_system(program, linear_solver, careful=True)
    point, contacts, factored = linearise(system, end, base_task.criteria.norms, mu)

    def residual(task: Task, unknowns: Unknowns) -> Unknowns:
        """Exact in the linear equations, and to first order in complementarity."""
        program = task.program
        d = advance(unknowns[0], -1.0, end)
        dmu = jnp.where(
            on_gap & program.row_mask, final_mu(task) - final_mu(base_task), 0
        )
        r = program.residual(advance(point, 1.0, d))
        rows = program.cones.join(_complementarity, contacts, d.s, d.z, dmu)
        return d.holding(r.vector, program.layout.on_rows(rows)), None

    def solve(rhs: Unknowns) -> Unknowns:
        return factored.solve_repeatedly(rhs[0], _REFINEMENTS), None

    # The Jacobian is symmetric at this point, but not near it, where higher orders look.
    return Conditions(residual, solve, transpose_solve=solve)


def _complementarity(
    cone: Cone, contact: Contact, ds: Rows, dz: Rows, dmu: Rows
) -> Rows:
    return cone._centring(contact, ds, dz, dmu)
