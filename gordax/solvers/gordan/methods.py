"""Newton's method on `Φ`, and the short-step scheme that leads up to it."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ...linear import NewtonSystem
from ...problem import Problem
from ...program import Point
from ...trees import advance, all_finite, choose, times
from ..barriers import inside, resting
from ..base import Code, Conditions, Outcome, Scalar, Solver, Task, first_of
from ..central import central_conditions
from ..scope import paced, require_conic, row_count
from ..search import RULES, check_rule, step_length
from . import references
from .conditions import gordan_conditions, unknowns_at
from .potential import Iterate, Model
from .verdict import Goal, GordanState, Move, aimed, judge

_BETA = 0.126
"""The bound (6.6) on the distance from the path."""
_GAMMA = 0.164
"""The local length of a step along the path."""


class _Fixed(NamedTuple):
    system: NewtonSystem
    guess: Point
    afresh: GordanState
    """The start of a second run, from references that owe nothing to the user."""
    plain_guess: Point


def _as_array(value: Any) -> Any:
    return value if value is None or eqx.is_array(value) else jnp.asarray(value)


class _Gordan(Solver):
    reference_s: Float[ArrayLike, " rows"] | None = eqx.field(
        default=None, kw_only=True, converter=_as_array
    )
    reference_z: Float[ArrayLike, " rows"] | None = eqx.field(
        default=None, kw_only=True, converter=_as_array
    )
    restarts: ClassVar[bool] = True
    """Whether to go on where `Φ` has no minimiser."""
    first_t: ClassVar[float]

    @abc.abstractmethod
    def _move(self, model: Model, guess: Point, t: Scalar) -> Move: ...

    def check(self, problem: Problem, has_gap: bool) -> None:
        require_conic(self, problem)
        sizes = (problem.cones.dim, row_count(problem))
        for name in ("reference_s", "reference_z"):
            value = getattr(self, name)
            if value is not None and np.shape(value) not in [(size,) for size in sizes]:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}, but the problem has {sizes[0]} "
                    f"cone rows, or {sizes[1]} with its bounds."
                )

    def complete(self, task: Task) -> Task:
        program, plain = task.program, references.plain(task.program)
        given = self.reference_s is not None or self.reference_z is not None
        if task.guess is not None:
            if given:
                raise ValueError(
                    "init= sets the reference points, so it cannot be combined with "
                    "reference_s or reference_z."
                )
            reference = references.from_guess(program, task.guess)
            reference = choose(all_finite(reference), reference, plain)
        elif given or task.gap is not None:
            reference = references.chosen(task, self.reference_s, self.reference_z)
        else:
            reference = plain
        valid = task.valid & inside(program, reference) if given else task.valid
        return dataclasses.replace(
            task, valid=valid, extra=choose(valid, reference, plain)
        )

    def prepare(self, task: Task) -> _Fixed:
        program, plain = task.program, references.plain(task.program)
        guess, plain_guess = (
            references.implied_guess(program, point) for point in (task.extra, plain)
        )
        afresh = self._begin(task, plain, plain_guess, 0 * task.rtol)
        return _Fixed(self.system(program), guess, afresh, plain_guess)

    def init(self, task: Task, fixed: _Fixed) -> GordanState:
        tolerance = jnp.maximum(task.rtol, task.atol * jnp.minimum(task.scale.cost, 1))
        epsilon = tolerance / 10 + task.program.eps if task.gap is None else task.gap
        state = self._begin(task, task.extra, fixed.guess, epsilon)
        return dataclasses.replace(state, recovered=jnp.array(task.guess is not None))

    def _begin(
        self, task: Task, reference: Point, guess: Point, epsilon: Scalar
    ) -> GordanState:
        program, zero, no = task.program, 0 * epsilon, jnp.array(False)
        guess = program.parked(guess)
        found = task.referee.accuracy(program, guess, program.residual(guess))
        return GordanState(
            status=first_of(otherwise=Code.RUNNING),
            progress=found.progress(zero + jnp.nan, zero + jnp.nan),
            at=Iterate.origin(reference),
            t=zero + self.first_t,
            epsilon=epsilon,
            goal=first_of(otherwise=Goal.MINIMISER),
            decrement=zero + jnp.inf,
            caution=zero + 1,
            best=guess,
            best_error=zero + jnp.inf,
            recovered=no,
            flat=no,
        )

    def step(self, task: Task, fixed: _Fixed, state: GordanState) -> GordanState:
        program = aimed(task.program, state.goal)
        model = Model.of(fixed.system, program, state.at, state.epsilon, state.caution)
        guess = choose(state.goal == Goal.MINIMISER, fixed.guess, fixed.plain_guess)
        move = self._move(model, guess, state.t)
        return judge(task, state, move, fixed.afresh, self.restarts)

    def terminate(self, task: Task, fixed: _Fixed, state: GordanState) -> Outcome:
        program, point, status = task.program, state.best, state.status
        if task.gap is None:
            return Outcome(point, status)
        landed = (status == Code.OPTIMAL) & (state.goal == Goal.MINIMISER)
        landed &= state.decrement < 0.1
        missed = (status == Code.OPTIMAL) & ~landed
        status = first_of(
            (missed & state.flat, Code.NO_INTERIOR),
            (missed, Code.INACCURATE),
            otherwise=status,
        )
        # Any other point is differentiated as the minimiser for feasible references.
        usable = Outcome(point, status).differentiable & task.valid & all_finite(point)
        near = choose(usable, point, program.central_point())
        tau = jnp.maximum(program.degree, 1) / (near.s @ near.z)
        central = Iterate(resting(program, times(tau, near)), tau, 0 * tau + 1)
        at = choose(landed & usable, state.at, central)
        return Outcome(point, status, unknowns_at(at, near))

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        if task.gap is None:
            return central_conditions(self, task, outcome)
        return gordan_conditions(self, task, outcome)


class GordanNewton(_Gordan):
    """Newton's method on the function `Φ` of Nesterov (2026), for a linear objective.

    The minimiser of `Φ` gives a strictly feasible pair whose gap is `gap`, from a start
    that need not be feasible. The pair depends on the reference points, which `init=`
    derives from a guess.

    Args:
        rule: `"long"` searches the line, and stops short of its minimum. `"damped"` is
            the paper's step (5.3). `"exact"` goes to the minimum, which can jam on
            curved cones.
        reference_s: The paper's `x̄`, inside the cone: an entry for each row of `G`,
            optionally followed by entries for `lb` and then `ub`. By default it is the
            cones' own interior point, with ones for the bounds.
        reference_z: The paper's `s̄`, inside the dual cone. By default it is
            `−∇F(reference_s)`, as in (5.4).
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = eqx.field(default="long", static=True, kw_only=True)
    first_t: ClassVar[float] = 0.0

    def __check_init__(self) -> None:
        check_rule(self.rule, RULES)

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 300, 150 if self.rule == "damped" else 5)

    def _move(self, model: Model, guess: Point, t: Scalar) -> Move:
        (d,) = model.directions()
        decrement, curved = model.norm(d), bool(model.program.cones.stacks)
        length = step_length(self.rule, lambda a: model.slope(d, a), decrement, curved)
        return Move(advance(model.at, length, d.change), d, t, decrement, length)


class GordanPath(_Gordan):
    """The short-step scheme (6.5) of Nesterov (2026), for a linear objective.

    It ends at the same pair as `GordanNewton`, in `O(√ν log(1/ε))` steps. On the way its
    residuals are a falling multiple of the guess's, so a feasible guess stays feasible.

    Args:
        reference_s: As for `GordanNewton`.
        reference_z: As for `GordanNewton`.
        linear_solver: The lineax solver of the Newton systems.
    """

    first_t: ClassVar[float] = 1.0

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 1000, 600)

    def _move(self, model: Model, guess: Point, t: Scalar) -> Move:
        newton, tilt = model.directions(guess)
        pace = model.norm(tilt)
        switch = t * pace < 0.5 - _BETA
        t = jnp.where(switch | (t == 0), 0, t - _GAMMA / pace)
        d = advance(newton, t, tilt)
        decrement = model.norm(d)
        length = 1 / (1 + jnp.where(t > 0, decrement**2 / (1 + decrement), decrement))
        return Move(advance(model.at, length, d.change), d, t, decrement, length)
