"""The infeasible-start predictor-corrector of Karimi and Tunçel (2018)."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..problem import Problem
from ..program import Point
from ..solvers.base import (
    Code,
    Conditions,
    Outcome,
    Solver,
    Task,
    first_of,
)
from ..solvers.central import central_conditions, final_mu
from ..trees import choose, largest, zeros_like
from . import oracles
from .directions import Iterate, Path, directions
from .hull import set_degree
from .judge import judge, measure
from .search import NEAR, search
from .state import DomainState, Fixed, Phase, begin


class DomainDriven(Solver):
    """Karimi and Tunçel's method, the default for a `DomainProblem`.

    It follows a path on which the residuals fall as `1/τ`, with the sets' own barriers
    and their conjugates. Each step, a predictor or a corrector, is one factorisation.
    It also solves a `Problem` that has no `P`.

    Args:
        xi: The paper's `ξ > 1`, which weighs feasibility against the gap.
        linear_solver: The lineax solver of the Newton systems.
    """

    xi: float = eqx.field(default=2.0, static=True, kw_only=True)
    default_max_steps: ClassVar[int] = 400

    def __check_init__(self) -> None:
        if not self.xi > 1:
            raise ValueError(f"xi must be above 1, but is {self.xi}.")

    def check(self, problem: Problem, has_gap: bool) -> None:
        if problem.P is not None:
            raise ValueError(
                "DomainDriven needs a linear cost, but the problem has P. Use "
                "PredictorCorrector, or bound the cost with sets.QuadraticEpigraph."
            )

    def prepare(self, task: Task) -> Fixed:
        program, one = task.program, jnp.ones((), task.program.dtype)
        x, s = jnp.zeros_like(program.c), oracles.centre(program)
        if task.guess is not None:
            inner = jnp.where(oracles.moving(program), 0.9 * task.guess.s + 0.1 * s, s)
            usable = program.cones.contains(inner) & jnp.isfinite(largest(task.guess.x))
            x, s = choose(usable, (task.guess.x, inner), (x, s))
        # The paper starts at μ = 1, so this is a choice of the cost's unit.
        z = -oracles.gradient(program, s)
        balance = jnp.linalg.norm(program.c) / jnp.linalg.norm(program.rows_t(z))
        mu = jnp.where(balance > 0, jnp.clip(balance, 1 / 16, 1), 1)
        point = program.parked(Point(x, jnp.zeros_like(program.b), mu * z, s))
        start = Iterate(point, one, mu, 0 * one, s)
        theta = jnp.maximum(set_degree(program.cones, program.degree), 1)
        return Fixed(self.system(program), start, theta)

    def init(self, task: Task, fixed: Fixed) -> DomainState:
        wants_gap = task.gap is not None and task.program.degree > 0
        phase = first_of((wants_gap, Phase.APPROACH), otherwise=Phase.TRAVEL)
        state, nan = begin(task, fixed, phase), jnp.nan * fixed.theta
        _, found = measure(task, task.program, fixed.start)
        return dataclasses.replace(state, progress=found.progress(nan, nan))

    def step(self, task: Task, fixed: Fixed, state: DomainState) -> DomainState:
        at, phase, start = state.at, state.phase, fixed.start.point
        cost = jnp.where(phase == Phase.SEEK, 0, task.program.c)
        program = task.program.replace(c=cost)
        path = Path(fixed.start, program.residual(start), self.xi * fixed.theta)
        frozen = (phase == Phase.POLISH) | (phase == Phase.LAND)
        predicts = (at.proximity <= NEAR) & (phase != Phase.POLISH)
        lands = predicts & (phase == Phase.LAND)
        target, removed = (
            jnp.where(lands, final_mu(task), at.mu),
            lands.astype(cost.dtype),
        )
        ways = directions(
            fixed.system, program, path, at, target, removed, state.watchdog.caution
        )
        way = choose(frozen, ways.frozen, ways.corrector)
        onward = choose(predicts & ~frozen, ways.predictor, zeros_like(way))
        longest = jnp.where(predicts & ~frozen, state.reach, 1)
        at, length = search(program, at, way, onward, longest, predicts)
        owed = jnp.where(frozen, state.owed * (1 - removed * length), 1 / at.tau)
        after = dataclasses.replace(state, at=at, owed=owed, age=state.age + 1)
        return judge(task, program, fixed, after, ways, length)

    def terminate(self, task: Task, fixed: Fixed, state: DomainState) -> Outcome:
        cut_short = (state.phase == Phase.POLISH) & (state.status == Code.RUNNING)
        status = first_of((cut_short, Code.OPTIMAL), otherwise=state.status)
        if task.gap is not None:
            missed = (status == Code.OPTIMAL) & (state.phase != Phase.LAND)
            missed &= task.program.degree > 0
            status = first_of(
                (missed & (state.rounding > 1e-2 * task.gap), Code.INACCURATE),
                (missed, Code.NO_INTERIOR),
                otherwise=status,
            )
        return Outcome(state.best, status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)
