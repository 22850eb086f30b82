"""The runs of the default solver around that of a method.

What a method's theory does not cover, the default solver adds in a run of its own: an
interior start before it, and a finish after it.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..loops import tied
from ..presolve import Code, Outcome, Point, Task
from ..shapes import Count, Flag
from ..trees import choose, times
from .loop import Loop
from .predictor_corrector import PredictorCorrector
from .reporting import Stage

if TYPE_CHECKING:
    from .method import Method


class Ending(NamedTuple):
    """The `extra` of the outcome of a method's own run."""

    iterate: PyTree
    is_solved: Flag
    """Whether it has met the whole termination test, and not merely stalled near it."""
    is_good_guess: Flag
    """Whether the finish should start from its point, and not cold."""


class _Handover(NamedTuple):
    """What the runs so far leave to the finish."""

    outcome: Outcome
    guess: Point
    is_unfinished: Flag
    loop: Loop


def method_and_finish(method: "Method", task: Task, loop: Loop) -> tuple[Outcome, Loop]:
    reached, guess, is_unfinished, loop = _run_method(
        method, task, loop, jnp.array(True)
    )
    outcome = Outcome(reached.point, reached.status)
    if method.finish:
        from_guess = dataclasses.replace(task, guess=guess)
        finished, loop = loop.run(
            _default(method), from_guess, is_unfinished, Stage.FINISH
        )
        outcome = choose(is_unfinished, finished, outcome)
    return method.concluded(task, reached, outcome), loop


def start_method_and_finish(
    method: "Method", task: Task, loop: Loop
) -> tuple[Outcome, Loop]:
    """The start and the finish are two turns of one loop, so that the default solver is
    compiled once. The method runs in the first turn, if the start succeeds."""
    program = task.program

    def turn(k: Count, before: _Handover) -> _Handover:
        is_start = k == 0
        # The start is the central point at μ = 1. A gap of zero asks for a solution.
        gap = jnp.where(is_start, program.degree, 0 if task.gap is None else task.gap)
        stage = jnp.where(is_start, Stage.START, Stage.FINISH)
        for_default = dataclasses.replace(task, gap=gap, guess=before.guess)
        default, loop = before.loop.run(
            _default(method), for_default, before.is_unfinished, stage
        )

        can_begin = is_start & (default.status == Code.OPTIMAL)
        from_interior = dataclasses.replace(task, interior=default.point)
        reached, guess, is_unfinished, loop = _run_method(
            method, from_interior, loop, can_begin
        )
        outcome = choose(before.is_unfinished, default, before.outcome)
        # Where the method cannot begin, the finish has the whole problem to solve.
        has_solution = (default.status == Code.NO_INTERIOR) & (task.gap is None)
        needs_finish = has_solution | (default.status == Code.INACCURATE)
        return _Handover(
            outcome=choose(can_begin, Outcome(reached.point, reached.status), outcome),
            guess=choose(
                can_begin, guess, choose(has_solution, default.point, _no_guess(task))
            ),
            is_unfinished=jnp.where(can_begin, is_unfinished, needs_finish),
            loop=loop,
        )

    not_begun = Outcome(_no_guess(task), jnp.asarray(Code.RUNNING, jnp.int32))
    first = _Handover(not_begun, _no_guess(task), jnp.array(True), loop)
    turns = 2 if method.finish else 1
    last = jax.lax.fori_loop(0, turns, turn, tied(first, program.c))
    return last.outcome, last.loop


def _run_method(method: "Method", task: Task, loop: Loop, wanted: Flag) -> _Handover:
    """The `extra` of its outcome is the method's last iterate."""
    outcome, loop = loop.run(method, task, wanted, Stage.METHOD)
    ending: Ending = outcome.extra
    is_finished = ending.is_solved & method.is_final(task)
    # A certificate loses half of its digits in the lift.
    is_finished |= (outcome.status == Code.INFEASIBLE) & (task.program.P is None)
    is_out_of_steps = outcome.status == Code.RUNNING
    return _Handover(
        outcome=Outcome(outcome.point, outcome.status, ending.iterate),
        guess=choose(ending.is_good_guess, outcome.point, _no_guess(task)),
        is_unfinished=~is_finished & ~is_out_of_steps,
        loop=loop,
    )


def _default(method: "Method") -> PredictorCorrector:
    return PredictorCorrector(linear_solver=method.linear_solver)


def _no_guess(task: Task) -> Point:
    """A guess that is not finite gives a cold start."""
    return times(jnp.nan, task.program.central_point())
