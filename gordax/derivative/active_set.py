"""Factor the Jacobian of the optimality conditions, on the right face of the cones.

Where `μ` is zero, the sizes of `s` and `z` give a guess at which of them vanishes. A
Newton step with that guess either confirms it, and then ends at the solution, or gives
the next guess (Hintermüller, Ito and Kunisch, 2002).
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import trees, tuning
from ..backend import repeat
from ..cones import Cone, Nonnegative, ProductMetric
from ..cones.contact import Approach, Contact
from ..kkt import Factored, NewtonSystem, factor_within
from ..presolve import DataNorms, Point, Program, ProximalWeights
from ..trees import Count, Flag, Rows, Scalar, advance, choose, tied, while_loop

_REG_STEP = 16
_MAX_REG_FACTOR = 1e8
_MAX_GUESSES = 10
"""Only a point on a kink can need more."""
_PAST = 1.1
"""A long step ends at this multiple of the way to the first change of sign."""
_SHARPNESS = 0.6
"""The factor weighs active and inactive rows by `eps` to this power of their penalty,
and its inverse. That leaves room for rounding in a derivative that is not unique."""
_SLOWEST = 0.05
"""Iterative refinement converges if a round leaves at most this share of the error."""


class Linearised(NamedTuple):
    point: Point
    """Where the linear equations are differentiated."""
    contacts: tuple[Contact, ...]
    factored: Factored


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
    program = system.program
    zero = jnp.zeros((), system.program.dtype)
    measures = norms.measure(program, start)
    sizes = norms.sizes(measures)
    penalty = norms.penalty(program, start, sizes, measures.duals)

    def approach(cone: Cone, s: Rows, z: Rows, *wanted: Rows) -> Approach:
        tolerance = jnp.full_like(s, tuning.FORWARD * program.default_tolerance)
        given = Approach(*wanted, tolerance=tolerance, is_first=jnp.array(True))
        return given if type(cone) is Nonnegative else given.fitted(s, z)

    slacks = program.cones.shared_maximum(program.layout.rows(sizes))
    approaches = program.cones.map(approach, start.s, start.z, mu, penalty.rows, slacks)
    at_limit = jnp.all(mu == 0)
    fixed = {id(leaf) for leaf in jax.tree.leaves(system)}
    kept = []

    @jax.jit
    def attempt(search: _Search) -> tuple[Linearised, _Search]:
        found, search = _attempt(system, start, penalty, approaches, at_limit, search)
        # The data stay out of the carry, where each member would have its own copy.
        data, own = eqx.partition(found, lambda leaf: id(leaf) in fixed)
        kept.append(data)
        return own, search

    is_flat = jnp.array(not _may_curve_slightly(program))
    search = _Search(start, zero + 1, zero, is_flat, going=jnp.array(True))
    search = tied(search, start.vector)
    blank = tied(trees.zeros_like(attempt.eval_shape(search)[0]), start.vector)
    state = (blank, search)
    like = start.vector
    own, _ = while_loop(lambda v: v[1].going, lambda v: attempt(v[1]), state, like)
    return eqx.combine(own, kept[0])


def _attempt(
    system: NewtonSystem,
    start: Point,
    penalty: ProximalWeights,
    approaches: tuple[Approach, ...],
    at_limit: Flag,
    search: _Search,
) -> tuple[Linearised, _Search]:
    """Factor for one guess, and test it. A failure is answered with more regularisation."""
    program = system.program
    cones = system.program.cones
    eps = system.program.eps
    k = penalty.rows
    slacks = cones.join(lambda _, approach: approach.size, approaches)
    guess = search.guess
    inward = cones.interior_point(program.dtype)
    s = guess.s + (search.reg_factor - 1) * eps * slacks * inward
    approaches = cones.map(
        lambda _, a: replace(a, is_first=search.guesses == 0), approaches
    )
    contacts = cones.map(lambda c, *a: c._contact(*a), s, guess.z, approaches)
    s, z = (cones.join(lambda _, at, i=i: (at.s, at.z)[i], contacts) for i in (0, 1))
    weight = cones.join(lambda _, at: at.weight, contacts)
    metric = ProductMetric(cones, tuple(contact.metric for contact in contacts), weight)
    least = jnp.where(at_limit & search.is_flat, eps**_SHARPNESS * k, 0)
    limits = least, k / jnp.where(at_limit, eps**_SHARPNESS, eps)
    factored = factor_within(system, metric, limits, search.reg_factor, start, penalty)

    point = program.reset_masked(Point(start.x, start.y, z, s))
    r = program.residual(point)
    # A pair of the orthant is at the end of the path already.
    onward = cones.join(lambda _, at: at.to_the_end(), contacts)
    onward = program.layout.on_rows(jnp.where(program.flat_rows, 0, onward))
    d = factored.solve_repeatedly(point.holding(-r.vector, onward), 2)
    ds = program.masked(d.s)
    dz = program.masked(d.z)
    size = program.layout.on_rows(jnp.maximum(abs(ds), abs(dz) / k) / slacks)
    (zero,), (size,) = trees.reduce_together([0 * d.vector + 0 * d.slacks], [size])
    sound = zero == 0
    short = size < eps**0.25
    # A long step has left its guess behind, and counts only up to the first crossing.
    rate = trees.largest(
        cones.map(lambda c, *a: c._kink_rate(*a), contacts, ds, dz, approaches)
    )
    length = jnp.where(short, 1, _PAST / jnp.maximum(rate, _PAST))
    ds = length * ds
    dz = length * dz
    nearer = cones.map(lambda c, *a: c._nearer(*a), contacts, ds, dz, approaches)
    s, z, moves = (cones.join(lambda _, own, i=i: own[i], nearer) for i in range(3))

    is_flat = search.is_flat
    if _may_curve_slightly(program):
        is_flat |= at_limit & ~_converges(factored, penalty)
    # A factor that proved too weak has tested nothing.
    is_repeated = is_flat & ~search.is_flat
    sound &= ~is_repeated

    guesses = search.guesses + sound
    again = at_limit & jnp.any(moves) & (guesses < _MAX_GUESSES)
    point = choose(at_limit & short, advance(point, 1.0, d), start)
    guess = choose(sound, Point(start.x, start.y, z, s), guess)
    reg_factor = jnp.where(sound | is_repeated, 1, _REG_STEP) * search.reg_factor
    going = jnp.where(sound, again, search.reg_factor < _MAX_REG_FACTOR)
    search = _Search(guess, reg_factor, guesses, is_flat, going)
    return Linearised(point, contacts, factored), search


def _may_curve_slightly(program: Program) -> bool:
    """Whether `P` can hold a curvature that the weights of inactive rows would hide. If it
    was rounded to a shorter type, it cannot."""
    is_exact = program.has_squares or program.data_eps == program.eps
    return program.P is not None and is_exact


def _converges(factored: Factored, penalty: ProximalWeights) -> Flag:
    """Whether iterative refinement does, for a random change of the cost.

    The direction of least curvature rules the response. If it is flat, the second round moves
    as far along it as the first.
    """
    program = factored.program
    roots = jnp.sqrt(penalty.columns(program))
    noise = np.random.default_rng(0).normal(size=roots.size).astype(program.dtype)
    vector = program.layout.on_columns(roots * noise)
    change = program.central_point().holding(vector, jnp.zeros_like(vector))

    def refine(
        _: Count, state: tuple[Point, Scalar, Scalar]
    ) -> tuple[Point, Scalar, Scalar]:
        rhs, _, before = state
        d = factored.solve(rhs)
        return factored.defect(rhs, d), before, trees.largest(roots * d.x)

    zero = jnp.zeros((), program.dtype)
    start = tied((change, zero, zero), factored.metric.root(change.z))
    _, first, second = repeat(2, refine, start)
    return second <= _SLOWEST * (first + 1)
