"""The default solver: travel along the homogeneous embedding, then land on the gap."""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..linear import NewtonSystem
from ..program import Point, Residual
from ..trees import choose, once
from .base import Code, Conditions, Outcome, Scalar, Solver, State, Task, first_of
from .central import central_conditions
from .criteria import Accuracy, accuracy
from .evidence import evidence
from .landing import APPROACH, Landing, Verdict, final_mu, next_mu
from .mehrotra import Aim, Move, mehrotra_step
from .start import Start, cold_start
from .warm import warm_start
from .watchdog import Watchdog

_MAX_LANDING_STEPS = 50
_MAX_POLISH_STEPS = 4


class _Goal(enum.IntEnum):
    GAP = 0
    TOLERANCE = 1
    FEASIBILITY = 2
    """A ray was found. It proves unboundedness only if some point is feasible."""


class _Fixed(NamedTuple):
    system: NewtonSystem
    cold: Start


class _State(State):
    point: Point
    kappa: Scalar
    residual: Residual
    aim: Aim
    goal: Int[Array, ""]
    centring_steps: Int[Array, ""]
    landing: Landing
    watchdog: Watchdog
    best: Point
    best_error: Scalar
    rounding: Scalar


class PredictorCorrector(Solver):
    """Mehrotra's method on the homogeneous embedding, for any `Problem`.

    With `gap=ε` it returns the point of the central path at `μ = ε/ν`.

    Args:
        correctors: Corrector solves for each factorisation. By default there are one
            to three: more where cones are curved or a factorisation is costly.
        linear_solver: The lineax solver of the Newton systems. By default it is a
            Cholesky factorisation, or `SparseLDL` for large sparse problems on CPU.
    """

    correctors: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.correctors is not None and self.correctors < 1:
            raise ValueError(
                f"correctors must be at least 1, but is {self.correctors}."
            )

    def prepare(self, task: Task) -> _Fixed:
        return _Fixed(
            self.system(task.program), cold_start(task.program, final_mu(task))
        )

    def init(self, task: Task, fixed: _Fixed) -> _State:
        start = fixed.cold
        wants_gap = task.gap is not None and task.program.degree > 0
        goal = first_of((wants_gap, _Goal.GAP), otherwise=_Goal.TOLERANCE)
        if task.guess is None:
            return _begin(task, start, goal)
        start = warm_start(task.program, task.guess, final_mu(task), start)
        near = (start.mu <= APPROACH * final_mu(task)) & (start.mu < fixed.cold.mu)
        state = _begin(task, start, goal)
        mu = jnp.where(near, next_mu(task, start.mu), state.aim.mu)
        return dataclasses.replace(
            state, aim=state.aim._replace(centring=near & wants_gap, mu=mu)
        )

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program, aim = task.program, state.aim
        if task.gap is None and not program.cones.stacks:
            aim = aim._replace(centring=False)
            state = dataclasses.replace(state, aim=aim)
        costly = program.c.size >= 64
        correctors = self.correctors or 1 + bool(program.cones.stacks) + costly
        here = (state.point, state.kappa, state.residual)
        move = mehrotra_step(
            fixed.system, *here, aim, state.watchdog.caution, correctors
        )
        moved = jnp.isfinite(move.decrement + move.kappa + move.misalignment) & (
            move.length > 0
        )
        stay = Move(
            state.point,
            state.kappa,
            0 * state.kappa,
            move.decrement,
            jnp.inf + state.kappa,
        )
        return _judge(task, fixed, state, choose(once(moved), move, stay))

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        polishing = state.aim.centring & (state.goal == _Goal.TOLERANCE)
        cut_short = polishing & (state.status == Code.RUNNING)
        status = first_of((cut_short, Code.OPTIMAL), otherwise=state.status)
        if task.gap is not None:
            missed = (status == Code.OPTIMAL) & (state.goal != _Goal.GAP)
            missed &= task.program.degree > 0
            too_fine = state.rounding > 1e-2 * task.gap
            status = first_of(
                (missed & too_fine, Code.INACCURATE),
                (missed, Code.NO_INTERIOR),
                otherwise=status,
            )
        return Outcome(state.best, status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)


def _begin(task: Task, start: Start, goal: Array) -> _State:
    program, point = task.program, start.point
    zero, count = jnp.zeros((), program.dtype), jnp.zeros((), jnp.int32)
    at = accuracy(task, program, point, start.residual)
    floor = jnp.where(goal == _Goal.GAP, jnp.minimum(final_mu(task), start.mu / 2), 0)
    return _State(
        status=count + Code.RUNNING,
        progress=at.progress(task, zero + jnp.nan, zero + jnp.nan),
        point=point,
        kappa=start.mu,
        residual=start.residual,
        aim=Aim(jnp.array(False), floor, zero + 1, zero, zero),
        goal=goal,
        centring_steps=count,
        landing=Landing.fresh(task),
        watchdog=Watchdog.fresh(3, program.dtype),
        best=point,
        best_error=zero + jnp.inf,
        rounding=zero,
    )


def _aim(
    task: Task,
    at: Accuracy,
    move: Move,
    on_gap: Array,
    centring: Array,
    landing: Landing,
) -> Aim:
    """The aim of the step after `move`. Centring lands on the gap, or else polishes."""
    program, mu = task.program, at.gap / jnp.maximum(task.program.degree, 1)
    # Going far past the goal gains nothing, and costs centrality and conditioning.
    floor = jnp.where(on_gap, landing.threshold / APPROACH, 0.3 * mu / at.error)
    floor = jnp.minimum(floor, mu / 2)
    if not program.cones.exact_step:
        # A short step means that a cone is at the edge of its neighbourhood.
        floor = jnp.where(move.length < 0.1, mu, floor)
    share = jnp.where(centring & on_gap, 0, 1e-2).astype(program.dtype)
    return Aim(
        centring=centring,
        mu=jnp.where(centring, jnp.where(on_gap, next_mu(task, mu), mu), floor),
        removed=on_gap.astype(program.dtype),
        primal_tolerance=share * at.primal_tolerance,
        dual_tolerance=share * at.dual_tolerance,
    )


def _judge(task: Task, fixed: _Fixed, state: _State, move: Move) -> _State:
    """Measure the new point, and decide whether to stop, centre, restart or go on."""
    on_gap = jnp.array(task.gap is not None and state.goal == _Goal.GAP)
    seeking = state.goal == _Goal.FEASIBILITY
    program = task.program.replace(c=jnp.where(seeking, 0, task.program.c))
    point, centred = move.point, jnp.asarray(state.aim.centring)
    r = program.residual(point)
    at = accuracy(task, program, point, r)
    mu = at.gap / jnp.maximum(program.degree, 1)
    kappa = jnp.where(centred, mu, move.kappa)
    # A diverging x meets any tolerance that grows with it, and proves nothing.
    error = jnp.where(seeking, at.primal * jnp.maximum(at.size / 1e3, 1), at.error)
    solved = (error <= 1) & ~on_gap
    improved = ((error < state.best_error) | solved) & ~seeking
    best_error = jnp.where(improved, error, state.best_error)

    seen = evidence(
        program, state.watchdog, at, kappa=kappa, error=error, best_error=best_error,
        moved=move.length > 0, centred=centred, seeking=seeking,
    )  # fmt: skip
    watchdog, stalled = seen.watchdog, seen.stalled
    centring_steps = state.centring_steps + centred
    finished, centring = solved, jnp.array(False)
    if program.cones.stacks:
        finished = _is_polished(task, state, move, solved, on_gap)
        centring = solved
    near = jnp.where(seeking, error, best_error) <= task.leeway
    finished |= stalled & ~on_gap & near

    landing, verdict = state.landing, Verdict(*[jnp.array(False)] * 3)
    if task.gap is not None:
        landing, verdict = landing.after(
            task, centred & on_gap, state.aim.mu, move, mu, at
        )
        centring = jnp.where(on_gap, verdict.landing, centring)
        anew = eqx.tree_at(
            lambda w: w.caution, Watchdog.fresh(3, program.dtype), watchdog.caution
        )
        watchdog = choose(centred, anew, watchdog)
    lost = on_gap & (verdict.lost | stalled | (centring_steps > _MAX_LANDING_STEPS))

    status = first_of(
        (finished & seeking, Code.UNBOUNDED),
        (finished | verdict.landed, Code.OPTIMAL),
        (seen.sharp | (seen.fair & stalled), Code.INFEASIBLE),
        (seen.ray | lost, Code.RUNNING),
        (stalled, Code.INACCURATE),
        otherwise=Code.RUNNING,
    )
    has_ray = once(seen.ray & (status == Code.RUNNING))
    restart = has_ray
    if task.gap is not None:
        restart = once(has_ray | (lost & (status == Code.RUNNING)))
    keep = jnp.where(seen.fair, seen.fairest, improved)
    keep |= verdict.landed | has_ray | seen.sharp
    progress = at.progress(task, move.decrement, move.length)
    best = choose(once(keep), point, state.best)
    if task.gap is not None or program.cones.stacks:
        centring = once(centring)
    aim = _aim(task, at, move, on_gap, centring, landing)
    onward = _State(
        status, progress, point, kappa, r, aim, state.goal, centring_steps,
        landing, watchdog, best, best_error, at.rounding,
    )  # fmt: skip
    return choose(restart, _restarted(task, fixed, onward, has_ray), onward)


def _is_polished(
    task: Task, state: _State, move: Move, solved: Array, on_gap: Array
) -> Array:
    """On a curved cone x is off by √μ, and its derivative by O(1), until s and z align."""
    aligned = move.misalignment < max(3e-4, 100 * task.program.eps**0.5 / 3)
    aligned |= state.goal == _Goal.FEASIBILITY
    last = state.centring_steps + 1 >= _MAX_POLISH_STEPS
    spent = ~solved | (move.length == 0) | last
    return (solved & aligned) | (state.aim.centring & ~on_gap & spent)


def _restarted(task: Task, fixed: _Fixed, state: _State, has_ray: Array) -> _State:
    """The cold start of a search for a feasible point after a ray, or else a solution."""
    goal = first_of((has_ray, _Goal.FEASIBILITY), otherwise=_Goal.TOLERANCE)
    again = _begin(task, fixed.cold, goal)
    cost = jnp.where(has_ray, task.program.c, 0)
    again = eqx.tree_at(lambda s: s.residual.dual, again, again.residual.dual - cost)
    return dataclasses.replace(again, progress=state.progress, best=state.best)
