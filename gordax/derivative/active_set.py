"""Factor the Jacobian of the optimality conditions, on the right face of the cones.

Where `μ` is zero, the sizes of `s` and `z` give a guess at which of them vanishes. The
primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) then repeats:

1. Factor the Jacobian for the guess.
2. Take the Newton step to the solution.
3. If no slack or dual changes its sign, the guess was right, and the step ends at the
   solution. Otherwise the new signs are the next guess.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend import repeat
from ..cones import Cone, Nonnegative, ProductMetric
from ..cones.contact import Approach, Contact
from ..kkt import Factored, NewtonSystem, factor_within
from ..loops import last_result, tied
from ..presolve import DataNorms, Point, Program, ProximalWeights
from ..reductions import largest, reduce_together
from ..shapes import Count, Flag, Rows, Scalar
from ..trees import advance, choose

_PAIR_ERROR = 10
"""The run's `s` and `z` may be off by this multiple of the default tolerance."""
_REG_GROWTH = 16
"""A failed factorisation multiplies the regularisation by this."""
_REG_UPPER_LIMIT = 1e8
_MAX_GUESSES = 10
"""Only a point on a kink can need more."""
_STEP_REFINEMENTS = 2
_SHORT_STEP_POWER = 0.25
"""A Newton step below `eps` to this power of its rows' sizes is taken in full."""
_OVERSHOOT = 1.1
"""A longer one ends at this multiple of the way to the first change of sign."""
_WEIGHT_RANGE_POWER = 0.6
"""The factor weighs active and inactive rows by `eps` to this power of their penalty,
and its inverse. That leaves room for rounding in a derivative that is not unique."""
_CONVERGENCE_RATE = 0.05
"""Iterative refinement converges if a round leaves at most this share of the error."""

_Contacts = tuple[Contact, ...]
_Approaches = tuple[Approach, ...]


class Linearised(NamedTuple):
    point: Point
    """Where the linear equations are differentiated."""
    contacts: _Contacts
    factored: Factored


class _Setting(NamedTuple):
    """What stays the same through the search."""

    system: NewtonSystem
    start: Point
    """The end of the run."""
    weights: ProximalWeights
    approaches: _Approaches
    is_limit: Flag
    """Whether `μ` is zero. On the central path there is no active set to find."""

    @property
    def program(self) -> Program:
        return self.system.program

    @property
    def slack_sizes(self) -> Rows:
        return self.program.cones.join(
            lambda _, approach: approach.size, self.approaches
        )


class _Search(NamedTuple):
    guess: Point
    reg_factor: Scalar
    guesses: Scalar
    is_flat: Flag
    """Whether the cost is taken to be flat along some direction of the face. The weights of
    inactive rows must then hold it, at the price of hiding any smaller curvature."""
    going: Flag


def linearise(
    system: NewtonSystem, start: Point, norms: DataNorms, mu: Rows
) -> Linearised:
    """The conditions near `start`, for the central path at `mu`."""
    setting = _setting(system, start, norms, mu)
    program = system.program
    first = _Search(
        guess=start,
        reg_factor=jnp.ones((), program.dtype),
        guesses=jnp.zeros((), program.dtype),
        is_flat=jnp.array(not _may_curve_slightly(program)),
        going=jnp.array(True),
    )

    def attempt(search: _Search) -> tuple[Linearised, _Search]:
        return _attempt(setting, search)

    return last_result(attempt, lambda search: search.going, first, start.vector)


def _setting(
    system: NewtonSystem, start: Point, norms: DataNorms, mu: Rows
) -> _Setting:
    program = system.program
    cones = program.cones
    measures = norms.measure(program, start)
    weights = norms.proximal_weights(program, start, measures)
    slack_sizes = cones.shared_maximum(program.layout.rows(norms.sizes(measures)))

    def approach(
        cone: Cone, s: Rows, z: Rows, mu: Rows, penalty: Rows, size: Rows
    ) -> Approach:
        tolerance = jnp.full_like(s, _PAIR_ERROR * program.default_tolerance)
        by_rows = Approach(
            mu,
            penalty,
            size,
            tolerance,
            is_first=jnp.array(True),
            forms_metric=system.forms_metric,
        )
        return by_rows if type(cone) is Nonnegative else by_rows.fitted(s, z)

    approaches = cones.map(approach, start.s, start.z, mu, weights.rows, slack_sizes)
    return _Setting(system, start, weights, approaches, jnp.all(mu == 0))


def _attempt(setting: _Setting, search: _Search) -> tuple[Linearised, _Search]:
    """Factor for one guess, and test it."""
    is_first = search.guesses == 0
    approaches = setting.program.cones.map(
        lambda _, approach: dataclasses.replace(approach, is_first=is_first),
        setting.approaches,
    )
    contacts = _contacts(setting, search, approaches)
    factored = _factored(setting, search, contacts)
    point = _at_contacts(setting, contacts)
    d = _newton_step(factored, point, contacts)
    is_finite, is_short = _size_of_step(setting, d)
    guess, has_changed = _next_guess(setting, contacts, approaches, d, is_short)

    is_flat = search.is_flat
    if _may_curve_slightly(setting.program):
        is_flat |= setting.is_limit & ~_refinement_converges(factored, setting.weights)
    solution = choose(
        setting.is_limit & is_short, advance(point, 1.0, d), setting.start
    )
    search = _after(search, guess, setting.is_limit & has_changed, is_finite, is_flat)
    return Linearised(solution, contacts, factored), search


def _contacts(setting: _Setting, search: _Search, approaches: _Approaches) -> _Contacts:
    """Each cone's complementary pair near the guess, which a retry moves inwards."""
    program = setting.program
    inward = program.cones.interior_point(program.dtype)
    depth = (search.reg_factor - 1) * program.eps * setting.slack_sizes

    def contact(cone: Cone, s: Rows, z: Rows, approach: Approach) -> Contact:
        return cone._contact(s, z, approach)

    s = search.guess.s + depth * inward
    return program.cones.map(contact, s, search.guess.z, approaches)


def _at_contacts(setting: _Setting, contacts: _Contacts) -> Point:
    cones = setting.program.cones
    s = cones.join(lambda _, contact: contact.s, contacts)
    z = cones.join(lambda _, contact: contact.z, contacts)
    return setting.program.reset_masked(setting.start.replace(s=s, z=z))


def _factored(setting: _Setting, search: _Search, contacts: _Contacts) -> Factored:
    cones = setting.program.cones
    eps = setting.program.eps
    weight = cones.join(lambda _, contact: contact.weight, contacts)
    metric = ProductMetric(cones, tuple(contact.metric for contact in contacts), weight)
    penalty = setting.weights.rows
    spread = eps**_WEIGHT_RANGE_POWER
    least_weight = jnp.where(setting.is_limit & search.is_flat, spread * penalty, 0)
    most_weight = penalty / jnp.where(setting.is_limit, spread, eps)
    return factor_within(
        setting.system,
        metric,
        (least_weight, most_weight),
        search.reg_factor,
        setting.start,
        setting.weights,
    )


def _newton_step(factored: Factored, point: Point, contacts: _Contacts) -> Point:
    """The step to the solution, if the guess is right."""
    program = factored.program
    complementarity = program.cones.join(
        lambda _, contact: contact.to_the_end(), contacts
    )
    # A pair of the orthant is at the end of the path already.
    complementarity = jnp.where(program.flat_rows, 0, complementarity)
    rhs = point.holding(
        -program.residual(point).vector, program.layout.on_rows(complementarity)
    )
    return factored.solve_repeatedly(rhs, _STEP_REFINEMENTS)


def _size_of_step(setting: _Setting, d: Point) -> tuple[Flag, Flag]:
    """Whether it is finite, and whether it is short enough to be taken in full."""
    program = setting.program
    ds = jnp.abs(program.masked(d.s))
    dz = jnp.abs(program.masked(d.z))
    sizes = jnp.maximum(ds, dz / setting.weights.rows) / setting.slack_sizes
    # A product with zero is NaN exactly where the entry is not finite.
    zeros = 0 * d.vector + 0 * d.slacks
    (zero,), (size,) = reduce_together([zeros], [program.layout.on_rows(sizes)])
    return zero == 0, size < program.eps**_SHORT_STEP_POWER


def _next_guess(
    setting: _Setting,
    contacts: _Contacts,
    approaches: _Approaches,
    d: Point,
    is_short: Flag,
) -> tuple[Point, Flag]:
    """The pairs after the step, and whether any has crossed to another face."""
    cones = setting.program.cones
    ds = setting.program.masked(d.s)
    dz = setting.program.masked(d.z)
    # A long step has left its guess behind, and counts only up to the first crossing.
    rates = cones.map(
        lambda cone, *step: cone._kink_rate(*step), contacts, ds, dz, approaches
    )
    length = jnp.where(
        is_short, 1, _OVERSHOOT / jnp.maximum(largest(rates), _OVERSHOOT)
    )
    moved = cones.map(
        lambda cone, *step: cone._nearer(*step),
        contacts,
        length * ds,
        length * dz,
        approaches,
    )
    s = cones.join(lambda _, pair: pair[0], moved)
    z = cones.join(lambda _, pair: pair[1], moved)
    has_crossed = cones.join(lambda _, pair: pair[2], moved)
    return setting.start.replace(s=s, z=z), jnp.any(has_crossed)


def _after(
    search: _Search, guess: Point, has_changed: Flag, is_finite: Flag, is_flat: Flag
) -> _Search:
    """Go on to the next guess, or try this one again with a stronger factor."""
    # A factor that proved too weak for a flat cost has tested nothing.
    has_turned_flat = is_flat & ~search.is_flat
    is_tested = is_finite & ~has_turned_flat
    has_failed = ~is_finite & ~has_turned_flat
    guesses = search.guesses + is_tested
    may_guess_again = has_changed & (guesses < _MAX_GUESSES)
    may_retry = search.reg_factor < _REG_UPPER_LIMIT
    return _Search(
        guess=choose(is_tested, guess, search.guess),
        reg_factor=jnp.where(has_failed, _REG_GROWTH, 1) * search.reg_factor,
        guesses=guesses,
        is_flat=is_flat,
        going=jnp.where(is_tested, may_guess_again, may_retry),
    )


def _may_curve_slightly(program: Program) -> bool:
    """Whether `P` can hold a curvature that the weights of inactive rows would hide. If it
    was rounded to a shorter type, it cannot."""
    is_exact = program.has_squares or program.data_eps == program.eps
    return program.P is not None and is_exact


class _Refinement(NamedTuple):
    rhs: Point
    move_before: Scalar
    move: Scalar


def _refinement_converges(factored: Factored, weights: ProximalWeights) -> Flag:
    """Whether iterative refinement does, for a random change of the cost.

    The direction of least curvature rules the response. If it is flat, the second round moves
    as far along it as the first.
    """
    program = factored.program
    roots = jnp.sqrt(weights.columns(program))
    noise = np.random.default_rng(0).normal(size=roots.size).astype(program.dtype)
    cost = program.layout.on_columns(roots * noise)
    change = program.central_point().holding(cost, jnp.zeros_like(cost))

    def refine(_: Count | int, last: _Refinement) -> _Refinement:
        d = factored.solve(last.rhs)
        return _Refinement(
            factored.defect(last.rhs, d), last.move, largest(roots * d.x)
        )

    zero = jnp.zeros((), program.dtype)
    start = tied(_Refinement(change, zero, zero), factored.metric.root(change.z))
    second = repeat(2, refine, start)
    return second.move <= _CONVERGENCE_RATE * (second.move_before + 1)
