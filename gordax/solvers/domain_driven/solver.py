"""The infeasible-start predictor-corrector of Karimi and Tunçel (2018), section 3."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...kkt import NewtonSystem
from ...presolve import Point, Program, Task
from ...reductions import all_finite
from ...sets.hull import set_degree
from ...shapes import Flag, Rows, Scalar
from ...trees import choose
from ..method import Method, Step
from ..two_barriers.barriers import has_diverged
from . import oracles
from .directions import directions
from .path import Iterate, Path
from .search import DELTA_1, search

_INWARD = 0.1
"""A guess is moved this share of the way to the sets' own centres."""
_LEAST_FIRST_MU = 1 / 16
"""The first `μ` balances the cost against the barrier, between this and 1."""
_GAP_BELOW_TOLERANCE = 10
"""With no gap to aim at, the goal is this many times below `rtol`."""
_LEAST_MU_GROWTH = 2
"""A predictor may always try to multiply the paper's `μ` by about this much."""
_MOST_MU_GROWTH = 1e4
"""And never by much more than this."""
_LIFT_NARROWING = 10
"""A lift's dual is off by `√μ` times the distance from the path. So past the goal, its
predictors wait for a proximity this many times below `δ₁`."""
_DIVERGENCE_POWER = 1
"""The run is lost once its point is beyond `eps` to minus this power."""


class _State(NamedTuple):
    current: Iterate
    path: Path


class DomainDriven(Method):
    """Karimi and Tunçel's method, the default for a `DomainProblem`.

    It follows a path on which the residuals fall as `1/τ`, with the sets' own barriers
    and their conjugates. Each step, a predictor or a corrector, is one factorisation.
    It also solves any `Problem`.

    Args:
        xi: The paper's `ξ > 1`, which weighs feasibility against the gap.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    xi: float = eqx.field(default=2.0, static=True, kw_only=True)
    default_max_steps: ClassVar[int] = 600

    def __check_init__(self) -> None:
        if not self.xi > 1:
            raise ValueError(f"xi must be above 1, but is {self.xi}.")

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        program = task.program
        start = _first_iterate(program, task.guess)
        theta = jnp.maximum(set_degree(program.cones, program.degree), 1)
        path = Path(start, program.residual(start.point), self.xi * theta)
        return Step(_State(start, path), _conic_point(program, start))

    def advance(
        self, task: Task, system: NewtonSystem, iterate: _State, reg_factor: Scalar
    ) -> Step:
        """A predictor from near the path, and otherwise a corrector."""
        program = task.program
        current, path = iterate
        predictor, corrector = directions(task, system, path, current, reg_factor)
        is_predictor = _is_near_path(task, path, current)
        longest = _longest_predictor(task, path, current)
        new, length = search(
            program, current, predictor, corrector, is_predictor, longest
        )
        point = _conic_point(program, new)
        # A search that accepts no length has failed.
        new = new._replace(mu=jnp.where(length > 0, new.mu, jnp.nan))
        lost = has_diverged(program, point, _DIVERGENCE_POWER)
        return Step(_State(new, path), point, current.proximity, length, lost=lost)


def _first_iterate(program: Program, guess: Point | None) -> Iterate:
    """The start of Karimi and Tunçel (2018), (17), which is on the path that it defines.

    The paper starts at `μ = 1`, so ours is a choice of the cost's unit.
    """
    x, s = _first_primal(program, guess)
    z = -oracles.gradient(program, s)
    balance = jnp.linalg.norm(program.c) / jnp.linalg.norm(program.rows_t(z))
    mu = jnp.where(balance > 0, jnp.clip(balance, _LEAST_FIRST_MU, 1), 1)
    return Iterate(
        point=program.reset_masked(Point(x, jnp.zeros_like(program.b), mu * z, s)),
        tau=jnp.ones_like(mu),
        mu=mu,
        proximity=jnp.zeros_like(mu),
        shadow=s,
    )


def _first_primal(
    program: Program, guess: Point | None
) -> tuple[Float[Array, " n"], Rows]:
    """`x` and `s` from the guess if it is usable, or else the origin and the centre."""
    origin = jnp.zeros_like(program.c)
    centre = oracles.centre(program)
    if guess is None:
        return origin, centre
    outward = jnp.where(oracles.barrier_rows(program), guess.s - centre, 0)
    s = centre + (1 - _INWARD) * outward
    is_usable = program.cones.contains(s) & all_finite(guess.x)
    return choose(is_usable, (guess.x, s), (origin, centre))


def _goal_gap(task: Task) -> Scalar:
    return task.rtol / _GAP_BELOW_TOLERANCE if task.gap is None else task.gap


def _is_near_path(task: Task, path: Path, iterate: Iterate) -> Flag:
    """Whether `Ω ≤ δ₁`."""
    is_ending_lift = task.is_lifted & (iterate.mu * path.xi_theta < _goal_gap(task))
    limit = jnp.where(is_ending_lift, DELTA_1 / _LIFT_NARROWING, DELTA_1)
    return iterate.proximity <= limit


def _longest_predictor(task: Task, path: Path, iterate: Iterate) -> Scalar:
    """Going far past the goal gains nothing, and costs conditioning."""
    to_goal = iterate.mu * path.xi_theta / _goal_gap(task)
    return jnp.clip(to_goal, _LEAST_MU_GROWTH, _MOST_MU_GROWTH)


def _conic_point(program: Program, iterate: Iterate) -> Point:
    """The point with the duals that the sets' hulls add."""
    z = oracles.with_support(program, iterate.point.z, iterate.shadow, iterate.mu)
    return iterate.point.replace(z=z + iterate.mu * oracles.hull_margin(program))
