"""The optimality conditions of a point on the central path, or of the path's end."""

import jax
import jax.numpy as jnp

from ..kkt import newton_system
from ..presolve.program import Point
from ..solvers.base import Code, Conditions, Outcome, Solver, Task, final_mu
from ..trees import advance
from .active_set import linearise

_SOLVES = 3
"""Rounds of iterative refinement with one factorisation. Each gains at least a digit, even
if the gap is near its rounding error."""


def central_conditions(
    solver: Solver, task: Task, outcome: Outcome, limit: bool = True
) -> Conditions:
    """The linear equations, and `z + μ∇F(s) = 0`.

    Where the run ended on a gap `ε`, `μ` is `ε/ν` and moves with it. Anywhere else
    `μ` is zero, so that the derivative is the solution's own. Without `limit`, each
    cone keeps the `μ` that it reached.
    """
    on_gap = task.gap is not None and outcome.status == Code.OPTIMAL
    frozen, start = jax.lax.stop_gradient((task, outcome.point))
    program = frozen.program
    if limit:
        mu = jnp.full_like(start.s, jnp.where(on_gap, final_mu(frozen), 0))
    else:
        mu = program.cones.join(lambda c, s, z: c.local_gap(s, z), start.s, start.z)
    # A derivative is ruled by the weakest directions, which a single factor loses.
    system = newton_system(program, solver.linear_solver, careful=True)
    point, contacts, factored = linearise(system, start, frozen.criteria.norms, mu)

    def residual(moved: Task, unknowns: tuple[Point, None]) -> tuple[Point, None]:
        program = moved.program
        d = advance(unknowns[0], -1.0, start)
        cones = program.cones
        moves = on_gap & program.row_mask
        dmu = jnp.where(moves, final_mu(moved) - final_mu(frozen), 0)
        r = program.residual(advance(point, 1.0, d))
        rows = cones.join(lambda c, *a: c._centring(*a), contacts, d.s, d.z, dmu)
        return d.holding(r.vector, program.layout.on_rows(rows)), None

    def solve(rhs: tuple[Point, None]) -> tuple[Point, None]:
        return factored.solve_repeatedly(rhs[0], _SOLVES), None

    # The Jacobian is symmetric at this point, but not near it, where higher orders look.
    return Conditions(residual, solve, solve)
