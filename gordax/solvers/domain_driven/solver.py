"""The infeasible-start predictor-corrector of Karimi and Tunçel (2018)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...presolve.program import Point, Program
from ...sets.hull import set_degree
from ...trees import Scalar, all_finite, choose, zeros_like
from ..base import Task
from ..method import Method, Step
from ..two_barriers.local import has_escaped
from . import oracles
from .directions import Iterate, Path, directions
from .search import NEAR, search

_INWARD = 0.1
"""A guess is moved this share of the way to the sets' own centres."""
_LEAST_MU = 1 / 16
_AFFINE_LENGTHS = 2, 1e4
"""The least and the most that a predictor may multiply the paper's `μ` by."""


class _Along(NamedTuple):
    at: Iterate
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
        one = jnp.ones((), task.program.dtype)
        x = jnp.zeros_like(program.c)
        s = oracles.centre(program)
        if task.guess is not None:
            outward = jnp.where(oracles.moving(program), task.guess.s - s, 0)
            inner = s + (1 - _INWARD) * outward
            usable = program.cones.contains(inner) & all_finite(task.guess.x)
            x, s = choose(usable, (task.guess.x, inner), (x, s))
        # The paper starts at μ = 1, so this is a choice of the cost's unit.
        z = -oracles.gradient(program, s)
        balance = jnp.linalg.norm(program.c) / jnp.linalg.norm(program.rows_t(z))
        mu = jnp.where(balance > 0, jnp.clip(balance, _LEAST_MU, 1), 1)
        point = program.reset_masked(Point(x, jnp.zeros_like(program.b), mu * z, s))
        start = Iterate(point=point, tau=one, mu=mu, proximity=0 * one, shadow=s)
        theta = jnp.maximum(set_degree(program.cones, program.degree), 1)
        path = Path(start, program.residual(point), self.xi * theta)
        return Step(_Along(start, path), _conic(program, start))

    def advance(
        self, task: Task, system: NewtonSystem, iterate: _Along, reg_factor: Scalar
    ) -> Step:
        program = task.program
        (at, path) = iterate
        predictor, corrector = directions(task, system, path, at, reg_factor)
        # Going far past the goal gains nothing, and costs conditioning.
        goal = task.rtol / 10 if task.gap is None else task.gap
        # A lift's dual is off by √μ times the distance from the path, so end nearer to it.
        is_late = task.is_lifted & (at.mu * path.weight < goal)
        predicts = at.proximity <= jnp.where(is_late, NEAR / 10, NEAR)
        affine_length = jnp.clip(at.mu * path.weight / goal, *_AFFINE_LENGTHS)
        onward = choose(predicts, predictor, zeros_like(predictor))
        longest = jnp.where(predicts, affine_length, 1)
        last = at
        (at, length) = search(program, at, corrector, onward, longest, predicts)
        mu = jnp.where(length > 0, at.mu, jnp.nan)
        point = _conic(program, at)
        at = at._replace(mu=mu)
        lost = has_escaped(program, point, 1)
        return Step(_Along(at, path), point, last.proximity, length, lost=lost)


def _conic(program: Program, at: Iterate) -> Point:
    """The point with the duals that the sets' hulls add."""
    z = oracles.with_support(program, at.point.z, at.shadow, at.mu)
    return at.point.replace(z=z + at.mu * oracles.hull_margin(program))
