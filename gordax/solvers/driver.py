"""The one loop that runs every solver."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .. import tuning
from ..backend import on_host, sparing_loop
from ..kkt import newton_system
from ..model.solution import Progress, Stats, status_of
from ..trees import Count, Flag, Scalar, all_finite, choose, largest, while_loop
from .base import Code, Outcome, Solver, State, Task, final_mu, first_of
from .termination import edge_error, hidden_error, newton_step

_COLUMNS = ("objective", "gap", "primal", "dual", "decrement", "length")
_Carry = tuple[State, Count, Progress | None, Flag, Flag]


class Watch(eqx.Module):
    """How the loop runs, and who is told of each step."""

    verbose: bool = eqx.field(static=True)
    history: int = eqx.field(static=True)
    """The number of rows to record."""
    callback: Callable[[int, Progress], Any] | None = eqx.field(static=True)
    sense: int = eqx.field(static=True)
    sparing: bool = eqx.field(static=True)
    """Whether the slowest members of a batch in lock-step end in a loop of their own."""
    stats: bool = eqx.field(static=True, default=False)
    gap_share: Any = 1
    """The gap that the user sees, over the program's."""


class Stage(enum.IntEnum):
    """Whose run it is: the solver's that was asked for, or the default's around it."""

    START = 0
    METHOD = 1
    FINISH = 2


class Tally(NamedTuple):
    steps: Int[Array, " stages"]
    restarts: Count
    method_status: Count


class Course(eqx.Module):
    """The steps of a solve. A solver may take them in several runs."""

    watch: Watch
    steps: Count
    history: Progress | None
    stopped: Flag
    """Whether the callback has objected."""
    tally: Tally | None

    def run(
        self, solver: Solver, task: Task, wanted: Any = True, stage: Any = None
    ) -> tuple[Outcome, "Course"]:
        """Step until a status, the step limit, or the callback's objection.

        A solver that takes several runs gives each its `stage`, which `verbose` shows.
        """
        fixed = solver.prepare(task)
        watch = self.watch
        allowed = task.valid & wanted
        shown = () if stage is None else (jnp.asarray(stage, jnp.int32),)
        listeners = [(_print_row, shown)] * watch.verbose
        listeners += [(v, ()) for v in [watch.callback] if v]

        def goes_on(state: State, steps: Count, stopped: Flag) -> Flag:
            is_running = allowed & (state.status == Code.RUNNING)
            return is_running & (steps < task.max_steps) & ~stopped

        def report(state: State, steps: Count, history: Any, new: Any) -> _Carry:
            cost = task.scale.cost
            progress = state.progress
            stopped = self.stopped
            objective = watch.sense * progress.objective / cost
            gap = watch.gap_share * progress.gap / cost
            progress = dataclasses.replace(progress, objective=objective, gap=gap)
            if history is not None:
                rows = jax.tree.map(lambda h, v: h.at[steps].set(v), history, progress)
                history = choose(new, rows, history)
            # The loop waits for each answer, which keeps the rows in order.
            for listener, more in listeners:
                stopped |= _ask(listener, new, (steps, progress, *more))
            state = dataclasses.replace(state, progress=None)
            return state, steps, history, stopped, goes_on(state, steps, stopped)

        def body(carry: _Carry) -> _Carry:
            state, steps, history, _, going = carry
            return report(solver.step(task, fixed, state), steps + 1, history, going)

        is_first = (self.steps == 0) & wanted
        carry = report(solver.init(task, fixed), self.steps, self.history, is_first)
        like = jnp.where(carry[-1], task.scale.cost, 0)
        loop = sparing_loop if watch.sparing else jax.lax.while_loop

        @jax.named_scope("steps")
        def until_paused(carry: _Carry) -> _Carry:
            return while_loop(lambda c: c[-1], body, carry, like, loop)

        def reviewed(carry: _Carry) -> _Carry:
            state, steps, history, stopped, _ = until_paused(carry)
            state = solver.review(task, fixed, state)
            return state, steps, history, stopped, goes_on(state, steps, stopped)

        if type(solver).review is Solver.review:
            carry = until_paused(carry)
        else:
            with jax.named_scope("reviews"):
                carry = while_loop(lambda c: c[-1], reviewed, carry, like)
        state, steps, history, stopped, _ = carry
        outcome = solver.terminate(task, fixed, state)
        tally = self.tally
        if tally is not None:
            stage = Stage.METHOD if stage is None else stage
            # A method that cannot start has the status of its start.
            is_own = wanted & (stage != Stage.FINISH)
            own = (steps - self.steps) * (stage == np.arange(len(Stage)))
            restarts = tally.restarts + getattr(state, "restarts", 0)
            status = first_of((is_own, outcome.status), otherwise=tally.method_status)
            tally = Tally(tally.steps + own, restarts, status)
        return outcome, Course(watch, steps, history, stopped, tally)


class Run(eqx.Module):
    outcome: Outcome
    steps: Count
    history: Progress | None = None
    stats: Stats | None = None


def run(solver: Solver, task: Task, watch: Watch) -> Run:
    blank = jnp.full(watch.history, jnp.nan, task.program.dtype)
    history = Progress(*[blank] * len(_COLUMNS)) if watch.history else None
    count = jnp.zeros((), jnp.int32)
    tally = Tally(jnp.zeros(len(Stage), jnp.int32), count, count + Code.RUNNING)
    tally = tally if watch.stats else None
    course = Course(watch, count, history, jnp.array(False), tally)
    outcome, course = solver.drive(task, course)
    finite = all_finite(outcome.point)
    is_loose = jnp.array(False)
    if (
        task.program.dtype != jnp.float64
        and task.gap is None
        and task.program.P is not None
    ):
        error = edge_error(task.program, task.criteria.norms, outcome.point)
        is_loose = (outcome.status == Code.OPTIMAL) & (error > tuning.EDGE_ERROR)

    def final(status: Array) -> Array:
        return first_of(
            (~task.valid, Code.INVALID_INPUT),
            (status == Code.RUNNING, Code.MAX_STEPS),
            (~finite | is_loose, Code.INACCURATE),
            otherwise=status,
        )

    point = choose(finite & task.valid, outcome.point, task.program.central_point())
    outcome = Outcome(point, final(outcome.status), outcome.extra)
    stats = None
    if (tally := course.tally) is not None:
        status = status_of(final(tally.method_status))
        error = _error_estimate(solver, task, outcome)
        start, method, finish = tally.steps
        stats = Stats(error, start, method, finish, status, tally.restarts)
    return Run(outcome, course.steps, course.history, stats)


def _error_estimate(solver: Solver, task: Task, outcome: Outcome) -> Scalar:
    """The largest error in an entry of `x`, in the user's units.

    It is twice a Newton step, which goes half of the way where a slack and its dual both
    vanish, plus the rounding of the result.
    """
    program = task.program
    point = outcome.point
    status = outcome.status
    goal = jnp.zeros_like(point.z)
    if task.gap is not None:
        # A solver with unknowns of its own has a pair that is not on the central path.
        centre = -final_mu(task) * program.cones.gradient(point.s)
        centre = centre if outcome.extra is None else point.z
        goal = jnp.where(status == Code.NO_INTERIOR, 0, centre)
    system = newton_system(program, solver.linear_solver, careful=True)
    d = newton_step(system, task.criteria.norms, point, goal)
    errors = 2 * jnp.abs(d.x) + tuning.ROUNDING * program.data_eps * jnp.abs(point.x)
    errors += hidden_error(program, task.criteria.norms, point, d) * (task.gap is None)
    error = largest((task.scale.columns * errors)[: d.x.size - program.range_variables])
    failed = (Code.INFEASIBLE, Code.UNBOUNDED, Code.INVALID_INPUT)
    known = ~jnp.any(status == jnp.array(failed, jnp.int32)) & (0 * largest(d.x) == 0)
    return jnp.where(known, error, jnp.inf)


def _print_row(step: int, progress: Progress, stage: int | None = None) -> None:
    objective, *others = jax.tree.leaves(progress)
    row = f"{step:4d} {objective:16.8e}" + "".join(f"{v:11.2e}" for v in others)
    names = "".join(f"{name:>11}" for name in _COLUMNS[1:])
    if stage is not None:
        row = f"{row}  {Stage(stage).name.lower()}"
        names = f"{names}  stage"
    if step == 0:
        row = f"step {_COLUMNS[0]:>16}{names}\n{row}"
    print(row, flush=True)


def _ask(callback: Callable[..., Any], new: Array, arguments: tuple[Any, ...]) -> Array:
    def ask(new: Any, *row: Any) -> bool:
        return bool(new and callback(*structure.unflatten(v.item() for v in row)))

    row, structure = jax.tree.flatten(arguments)
    return on_host(ask, (), np.int32, jnp.asarray(new, np.int32), *row) > 0
