"""Newton's method on `Φ`, and the short-step scheme that leads up to it.

The numbers of equations are those of Nesterov (2026).
"""

import abc
import dataclasses
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...derivative import Conditions
from ...kkt import NewtonSystem
from ...loops import tied
from ...model.problem import Problem
from ...presolve import Code, Outcome, Task
from ...reductions import all_finite
from ...shapes import Flag, Scalar
from ...trees import advance, choose
from .. import lift
from ..line_search import rule_field, step_length
from ..method import Method, Step
from ..step_limits import paced, row_count
from ..two_barriers.barriers import is_interior
from . import references
from .conditions import gordan_conditions, unknowns_at
from .face import Face
from .potential import Iterate, Model
from .references import Reference
from .state import Move, State

_BETA = 0.126
"""`β̂`, the bound (6.6) on the distance from the path."""
_GAMMA = 0.164
"""`γ̂`, the local length of a step (6.5) along the path."""
_QUADRATIC_REGION = 0.5
"""Below this decrement, damped Newton steps converge quadratically: (6.9)."""


def _as_array(value: Reference) -> Reference:
    return value if value is None or eqx.is_array(value) else jnp.asarray(value)


class _Gordan(Method):
    reference_s: Reference = eqx.field(default=None, kw_only=True, converter=_as_array)
    reference_z: Reference = eqx.field(default=None, kw_only=True, converter=_as_array)
    lands: ClassVar[bool] = True
    first_t: ClassVar[float]

    @abc.abstractmethod
    def _move(self, model: Model, state: State) -> Move:
        """The scheme's own step."""

    def check(self, problem: Problem, has_gap: bool) -> None:
        cone_rows = problem.cones.dim
        all_rows = row_count(problem)
        for name in ("reference_s", "reference_z"):
            value = getattr(self, name)
            if value is not None and np.shape(value) not in [(cone_rows,), (all_rows,)]:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}, but the problem has {cone_rows} "
                    f"cone rows, or {all_rows} with its bounds."
                )

    def complete(self, task: Task) -> Task:
        """The references. A quadratic cost is lifted first, and has the plain ones."""
        program = task.program
        has_references = self.reference_s is not None or self.reference_z is not None
        if has_references and task.guess is not None:
            raise ValueError(
                "init= sets the reference points, so it cannot be combined with "
                "reference_s or reference_z."
            )
        if lift.is_needed(program):
            return task
        plain = references.plain(program)
        reference = plain
        if (has_references or task.gap is not None) and not task.is_lifted:
            reference = references.chosen(task, self.reference_s, self.reference_z)
        if task.guess is not None:
            guessed = references.from_guess(program, task.guess)
            reference = choose(all_finite(guessed, task.guess.x), guessed, reference)
        valid = task.valid
        if has_references:
            valid &= is_interior(program, reference)
        reference = choose(valid, reference, plain)
        return dataclasses.replace(task, valid=valid, extra=reference)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        state = self._first_state(task)
        return Step(state, state.guess)

    def _first_state(self, task: Task) -> State:
        t = jnp.full_like(task.rtol, self.first_t)
        return State.first(task.program, task.extra, t)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: State, reg_factor: Scalar
    ) -> Step:
        """Take the scheme's step, and recover a pair. On finding a ray, start again."""
        program = task.program
        epsilon = _epsilon(task, iterate)
        model = Model.at(
            task,
            system,
            iterate.u,
            iterate.face,
            epsilon,
            reg_factor,
            iterate.is_at_floor,
        )
        move = self._move(model, iterate)
        state, is_minimiser = iterate.after(move)
        point, is_pair = state.estimate(program, move.direction, epsilon)
        has_diverged = state.has_diverged(program)
        face, restarts = _reduce_face(model, epsilon, state.is_along_ray(program))

        if task.is_lifted:
            pair = move.direction.recovered()
            state, is_recentred = state.recentred(program, pair, is_pair)
            is_minimiser &= ~is_recentred
        restart = self._first_state(task)._replace(face=face, no_interior=restarts)
        state = choose(restarts, restart, state)
        return Step(
            iterate=state,
            point=point,
            decrement=move.decrement,
            length=move.length,
            ready=(is_minimiser & is_pair) | (epsilon == 0),
            lost=(is_minimiser | has_diverged) & ~restarts,
            patient=(epsilon > 0) | restarts | move.is_damped,
            no_interior=state.no_interior,
        )

    def concluded(self, task: Task, reached: Outcome, outcome: Outcome) -> Outcome:
        if not _keeps_its_pair(task):
            return outcome
        program = task.program
        is_usable = outcome.differentiable & task.valid & all_finite(outcome.point)
        pair = choose(is_usable, outcome.point, program.central_point())
        is_minimiser = (reached.status == Code.OPTIMAL) & (program.degree > 0)
        # Any other point is differentiated as the minimiser for feasible references.
        central = Iterate.central(program, pair)
        u = choose(is_minimiser & is_usable, reached.extra.u, central)
        return Outcome(outcome.point, outcome.status, unknowns_at(u, pair))

    def is_final(self, task: Task) -> bool:
        return _keeps_its_pair(task) or super().is_final(task)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        if _keeps_its_pair(task):
            return gordan_conditions(self, task, outcome)
        return super().conditions(task, outcome)


def _epsilon(task: Task, state: State) -> Scalar:
    """The gap to aim at. It is zero if none is asked for, or no pair has one."""
    gap = jnp.zeros_like(task.rtol) if task.gap is None else task.gap
    return jnp.where(state.no_interior, 0, gap)


def _reduce_face(
    model: Model, epsilon: Scalar, is_along_ray: Flag
) -> tuple[Face, Flag]:
    """Look for a ray where one would do harm. Give the face, and whether to start again."""
    face = model.face
    reduced, has_ray = jax.lax.cond(
        (epsilon > 0) | is_along_ray,
        lambda: face.reduced(model.hessian, model.u.point, model.u.tau),
        lambda: tied((face, jnp.array(False)), model.u.tau),
    )
    is_smaller = jnp.any((reduced.tight != face.tight) | (reduced.loose != face.loose))
    return reduced, is_smaller | (has_ray & (epsilon > 0))


def _keeps_its_pair(task: Task) -> bool:
    """A lift's pair has some of its gap in the lift, so the central point is returned."""
    return task.gap is not None and task.extra is not None


class GordanNewton(_Gordan):
    """Newton's method on the function `Φ` of Nesterov (2026).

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
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = rule_field("long")
    first_t: ClassVar[float] = 0.0

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, least=300, per_root=150 if self.rule == "damped" else 5)

    def _move(self, model: Model, state: State) -> Move:
        """(5.3), or a search along its direction."""
        d = model.newton_direction()
        decrement = model.norm(d)
        slope = partial(model.slope, d)
        length = step_length(self.rule, slope, decrement, model.program.cones)
        return Move(d, decrement, length, state.t, is_damped=self.rule == "damped")


class GordanPath(_Gordan):
    """The short-step scheme (6.5) of Nesterov (2026).

    It ends at the same pair as `GordanNewton`, in `O(√ν log(1/ε))` steps. On the way its
    residuals are a falling multiple of the guess's, so a feasible guess stays feasible.

    Args:
        reference_s: As for `GordanNewton`.
        reference_z: As for `GordanNewton`.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    first_t: ClassVar[float] = 1.0

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, least=1000, per_root=600)

    def _move(self, model: Model, state: State) -> Move:
        """(6.5), and after the switch (6.10), the damped Newton step (6.7)."""
        newton, along_path = model.path_directions(state.guess)
        g_norm = model.norm(along_path)
        switches = state.t * g_norm < _QUADRATIC_REGION - _BETA
        t = jnp.where(switches | (state.t == 0), 0, state.t - _GAMMA / g_norm)
        d = advance(newton, t, along_path)
        decrement = model.norm(d)
        xi = jnp.where(t > 0, decrement**2 / (1 + decrement), decrement)
        return Move(d, decrement, 1 / (1 + xi), t, is_damped=True)
