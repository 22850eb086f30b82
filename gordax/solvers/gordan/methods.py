"""Newton's method on `Φ`, and the short-step scheme that leads up to it."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve.program import Point
from ...trees import Flag, Scalar, advance, all_finite, choose, tied, times
from .. import lift
from ..base import Code, Conditions, Outcome, Task
from ..line_search import rule_field, settled, step_length
from ..method import Method, Step, paced, row_count
from ..two_barriers.local import has_escaped, inside
from . import references
from .conditions import gordan_conditions, unknowns_at
from .face import Face
from .potential import Direction, Iterate, Model

_Reference: TypeAlias = Float[ArrayLike, " rows"] | None
_Move = tuple[Direction, Scalar, Scalar, bool]

_BETA = 0.126
"""The bound (6.6) on the distance from the path."""
_GAMMA = 0.164
"""The local length of a step along the path."""
_RECENTRE_DECREMENT = 0.3
"""Below this decrement, the pair of a lifted problem is near enough to its limit to serve as
the references."""
_ESCAPE = 0.85
"""Beyond `eps` to minus this power, a ray will become no sharper."""
_FALL = 0.3
"""Likewise for a path that heads for a negative `τ`."""
_OUTRUN = 0.4
"""With no gap, a ray does no harm until it has outgrown `τ` by `eps` to minus this power."""


class _Along(NamedTuple):
    at: Iterate
    t: Scalar
    """The parameter of the path (6.3); zero for Newton's method."""
    decrement: Scalar
    guess: Point
    """The guess (6.1) that the references imply."""
    floor: Scalar
    """Below this, Newton's method keeps `τ` from falling."""
    face: Face
    no_interior: Flag
    """Whether a ray has proved that, so that `ε` is zero."""
    is_central: Flag
    """Whether the references have been replaced by feasible ones."""


def _as_array(value: Any) -> Any:
    return value if value is None or eqx.is_array(value) else jnp.asarray(value)


class _Gordan(Method):
    reference_s: _Reference = eqx.field(default=None, kw_only=True, converter=_as_array)
    reference_z: _Reference = eqx.field(default=None, kw_only=True, converter=_as_array)
    lands: ClassVar[bool] = True
    first_t: ClassVar[float]

    @abc.abstractmethod
    def _move(self, model: Model, last: _Along) -> _Move:
        """The direction, the next `t`, the step's length, and whether that is damped."""

    def check(self, problem: Problem, has_gap: bool) -> None:
        sizes = (problem.cones.dim, row_count(problem))
        for name in ("reference_s", "reference_z"):
            value = getattr(self, name)
            if value is not None and np.shape(value) not in [(size,) for size in sizes]:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}, but the problem has {sizes[0]} "
                    f"cone rows, or {sizes[1]} with its bounds."
                )

    def complete(self, task: Task) -> Task:
        """The references. A quadratic cost is lifted first, and has the plain ones."""
        program = task.program
        given = self.reference_s is not None or self.reference_z is not None
        if given and task.guess is not None:
            raise ValueError(
                "init= sets the reference points, so it cannot be combined with "
                "reference_s or reference_z."
            )
        if lift.is_needed(program):
            return task
        reference = plain = references.plain(program)
        if (given or task.gap is not None) and not task.is_lifted:
            reference = references.chosen(task, self.reference_s, self.reference_z)
        if task.guess is not None:
            hot = references.from_guess(program, task.guess)
            reference = choose(all_finite(hot, task.guess.x), hot, reference)
        valid = task.valid & inside(program, reference) if given else task.valid
        reference = choose(valid, reference, plain)
        return dataclasses.replace(task, valid=valid, extra=reference)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        program = task.program
        reference = task.extra
        one = 1 + 0 * task.rtol
        guess = references.implied_guess(program, reference)
        gap = reference.s @ program.masked(reference.z)
        size = gap / jnp.maximum(program.degree, 1)
        at = Iterate.origin(reference)
        face = Face.whole(program)
        no = one < 0
        start = _Along(at, self.first_t * one, one, guess, -size * one, face, no, no)
        return Step(start, guess)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: _Along, reg_factor: Scalar
    ) -> Step:
        """Propose the recovered pair if it is inside, and else `u/τ`.

        With no gap, `ε` is zero and `u/τ` tends to a solution. Where `Φ` has no minimiser,
        by Theorem 1 it runs off along a ray. One with `τ < 0` would not say which side is
        infeasible, so `τ` has a floor until a decrement below 1 shows that there is no other.
        """
        program = task.program
        face = iterate.face
        epsilon = 0 * reg_factor if task.gap is None else task.gap
        epsilon = jnp.where(iterate.no_interior, 0, epsilon)
        is_at_floor = (iterate.at.tau < iterate.floor) & (iterate.t == 0)
        model = Model.of(
            task, system, iterate.at, face, epsilon, reg_factor, is_at_floor
        )
        d, t, length, is_damped = self._move(model, iterate)
        at = advance(model.at, length, d.change)
        decrement = model.norm(d)
        pair = d.recovered()
        tau = jnp.abs(at.tau)
        interior = (epsilon > 0) & (d.k > 0) & inside(program, pair)
        size = times(1 / jnp.maximum(tau, 1), at.u)
        has_outrun = has_escaped(program, face.within(size), _OUTRUN)
        # Along a path the pair keeps its residuals, so only `u` can become a certificate.
        interior &= ~(has_outrun & (t > 0))
        point = choose(interior, pair, face.restored(program, times(1 / tau, at.u)))
        lowest = jnp.finfo(program.dtype).min
        floor = jnp.where(is_at_floor & (decrement < 1), lowest, iterate.floor)
        converged = (t == 0) & ~is_at_floor & settled(decrement, iterate.decrement)
        iterate = iterate._replace(at=at, t=t, decrement=decrement, floor=floor)
        if task.is_lifted:
            # Only the central pair of a lift is feasible without it. Feasible references
            # give that one, so they take the place of the first, once.
            near = interior & (t == 0) & (decrement < _RECENTRE_DECREMENT)
            near &= ~iterate.is_central
            centre = Iterate.central(program, pair)
            central = iterate._replace(at=centre, decrement=1 + t, is_central=near)
            iterate = choose(near, central, iterate)
            converged = converged & ~near
        lost = converged | has_escaped(program, size, _ESCAPE)
        lost |= (at.tau < floor * program.eps**-_FALL) & (t > 0)

        smaller, found = jax.lax.cond(
            (epsilon > 0) | has_outrun,
            lambda: face.reduced(model.pair, model.at.u, model.at.tau),
            lambda: tied((face, jnp.array(False)), decrement),
        )
        again = found & (epsilon > 0)
        again |= jnp.any((smaller.tight != face.tight) | (smaller.loose != face.loose))
        start = self.begin(task, system).iterate
        start = start._replace(face=smaller, no_interior=again)
        iterate = choose(again, start, iterate)
        ready = (converged & interior) | (epsilon == 0)
        lost = lost & ~again
        patient = (epsilon > 0) | again | is_damped
        step = Step(iterate, point, decrement, length, ready, lost, patient)
        return step._replace(no_interior=iterate.no_interior)

    def concluded(self, task: Task, own: Outcome, outcome: Outcome) -> Outcome:
        if not _keeps_its_pair(task):
            return outcome
        program = task.program
        point = outcome.point
        on_gap = (own.status == Code.OPTIMAL) & (program.degree > 0)
        # Any other point is differentiated as the minimiser for feasible references.
        usable = outcome.differentiable & task.valid & all_finite(point)
        near = choose(usable, point, program.central_point())
        at = choose(on_gap & usable, own.extra.at, Iterate.central(program, near))
        return Outcome(point, outcome.status, unknowns_at(at, near))

    def is_final(self, task: Task) -> bool:
        return _keeps_its_pair(task) or super().is_final(task)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        if _keeps_its_pair(task):
            return gordan_conditions(self, task, outcome)
        return super().conditions(task, outcome)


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
        return paced(problem, 300, 150 if self.rule == "damped" else 5)

    def _move(self, model: Model, last: _Along) -> _Move:
        (d,) = model.directions()
        decrement = model.norm(d)
        cones = model.program.cones
        length = step_length(self.rule, lambda a: model.slope(d, a), decrement, cones)
        return d, last.t, length, self.rule == "damped"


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
        return paced(problem, 1000, 600)

    def _move(self, model: Model, last: _Along) -> _Move:
        (newton, tilt) = model.directions(last.guess)
        t = last.t
        pace = model.norm(tilt)
        switch = t * pace < 0.5 - _BETA
        t = jnp.where(switch | (t == 0), 0, t - _GAMMA / pace)
        d = advance(newton, t, tilt)
        decrement = model.norm(d)
        length = 1 / (1 + jnp.where(t > 0, decrement**2 / (1 + decrement), decrement))
        return d, t, length, True
