"""One predictor-corrector step (Mehrotra, 1992), or one centring step.

Both factor once, solve for a first direction, and correct it by its second-order term. They
differ only in their `Aim`. Members of a batch may want different ones, so both aims are
computed, and `_either` picks one.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ... import tuning
from ...backend import repeat
from ...cones import Cone, Scaling
from ...kkt import NewtonSystem
from ...loops import materialised
from ...presolve import Criteria, Equations, Point, Program
from ...reductions import largest
from ...shapes import Count, Flag, Rows, Scalar
from ...trees import advance, choose
from ..termination import ForwardError, barrier_error, forward_error
from .centrality import recentred
from .embedding import Direction, Embedding
from .iterate import Iterate
from .lengths import with_step_length
from .target import Aim, Target


class Step(NamedTuple):
    point: Point
    kappa: Scalar
    length: Scalar
    """The step along the direction: 1 is a full Newton step, and 0 a failure."""
    decrement: Scalar
    """The largest entry of the direction, in the local norms."""
    proximity: Scalar
    """How far `s` and `z` are from aligned at the new point, in the worst cone."""
    forward: ForwardError
    """It is measured where the step began, and so bounds that of the new point."""
    derivative_error: Scalar
    """The relative error of the derivative there, where it rests on the iterate alone."""


class Correctors(NamedTuple):
    """How many of each kind follow the predictor."""

    second_order: int
    centrality: int = 0
    """Only for a program with no curved cone."""


def mehrotra_step(
    system: NewtonSystem,
    criteria: Criteria,
    iterate: Iterate,
    target: Target,
    reg_factor: Scalar,
    correctors: Correctors,
) -> Step:
    embedding = Embedding.at(system, criteria.norms, iterate, target, reg_factor)
    centring = _centring_aim(target)

    affine = _predictor(embedding, _either(target, centring, _AFFINE_AIM))
    most_sigma = tuning.CORRECTED_SIGMA if correctors.centrality else 1
    sigma = _centring_parameter(affine.length, iterate.mu, target, most_sigma)
    following = _following_aim(system.program, iterate.mu, sigma, affine.length)
    aim = _either(target, centring, following)
    combined = _corrector(embedding, affine, aim, correctors.second_order)
    if correctors.centrality:
        combined = recentred(embedding, combined, aim, correctors.centrality)
    return _taken(embedding, criteria, affine, combined)


# What to aim at

_AFFINE_AIM = Aim(mu=0, residual_share=1, fraction=1)
"""Straight at the solution, and all the way to the boundary."""


def _centring_parameter(
    affine_length: Scalar, mu: Scalar, target: Target, most: float
) -> Scalar:
    """`σ`. The further the affine direction can go, the more `μ` is reduced."""
    sigma = (1 - affine_length) ** tuning.CENTRING_POWER
    if most < 1:
        sigma = jnp.minimum(sigma, most)
    return jnp.maximum(sigma, target.least_sigma(mu))


def _following_aim(
    program: Program, mu: Scalar, sigma: Scalar, affine_length: Scalar
) -> Aim:
    """On the embedding's central path, the residuals fall by the same factor as `μ`."""
    missed = 1 - affine_length
    if program.cones.stacks:
        margin = tuning.STEP_MARGIN + tuning.CURVED_STEP_MARGIN * missed**2
    else:
        margin = jnp.clip(missed, tuning.LEAST_STEP_MARGIN, tuning.STEP_MARGIN)
    return Aim(mu=sigma * mu, residual_share=1 - sigma, fraction=1 - margin)


def _centring_aim(target: Target) -> Aim:
    """Newton's step to the central point at the target's `μ`."""
    fraction = 1 - jnp.full_like(target.mu, tuning.CENTRING_STEP_MARGIN)
    return Aim(target.mu, target.residual_share, fraction)


def _either(target: Target, centring: Aim, following: Aim) -> Aim:
    return choose(target.is_centring, centring, following)


# The directions


def _predictor(embedding: Embedding, aim: Aim) -> Direction:
    """Newton's direction, with no second-order term."""
    direction = embedding.direction(
        aim.mu * embedding.centre, aim.mu, aim.residual_share, last=None
    )
    return with_step_length(embedding, direction, aim.fraction, is_predictor=True)


class _Corrections(NamedTuple):
    last: Direction
    longest: Direction


def _corrector(
    embedding: Embedding, predictor: Direction, aim: Aim, count: int
) -> Direction:
    """Of `count` corrected directions, the one that can go furthest.

    Each takes its second-order term from the direction before it. Repeating this lengthens
    the step, and keeps `s` and `z` aligned on curved cones.
    """
    target = embedding.target
    # The affine direction says nothing of a step that does not aim to lower μ.
    lowers_mu = target.least_sigma(embedding.iterate.mu) < tuning.HOLDING_SIGMA
    trusts_predictor = target.is_centring | lowers_mu

    def correct(k: Count | int, so_far: _Corrections) -> _Corrections:
        new = _corrected(embedding, so_far.last, aim, (k > 0) | trusts_predictor)
        # The affine direction is no step to take, but Newton's step to the centre is one.
        has_no_rival = (k == 0) & jnp.logical_not(target.is_centring)
        is_longest = has_no_rival | (new.length >= so_far.longest.length)
        return _Corrections(new, choose(is_longest, new, so_far.longest))

    return repeat(count, correct, _Corrections(predictor, predictor)).longest


def _corrected(
    embedding: Embedding, last: Direction, aim: Aim, is_trusted: Flag
) -> Direction:
    """Newton's direction, with the second-order term of the `last` one."""
    terms, kappa_term = embedding.second_order(last)
    # The term is that of a full step, so it is damped after a short one.
    weight = jnp.minimum(1, last.length / tuning.TRUSTED_LENGTH) ** 2 * is_trusted
    if embedding.target.may_be_centring:
        limit = _centring_weight_limit(embedding, terms, aim)
        weight = jnp.where(
            embedding.target.is_centring, jnp.minimum(weight, limit), weight
        )
    direction = embedding.direction(
        aim.mu * embedding.centre - weight * terms,
        aim.mu - weight * kappa_term,
        aim.residual_share,
        last,
    )
    return with_step_length(embedding, direction, aim.fraction, is_predictor=False)


def _centring_weight_limit(embedding: Embedding, terms: Rows, aim: Aim) -> Scalar:
    """The weight at which the second-order term is as large as centring can bear."""
    size = largest(embedding.factored.metric.inverse_root_t(terms))
    local_size = size / jnp.sqrt(jnp.maximum(embedding.iterate.mu, aim.mu))
    return tuning.CENTRING_CORRECTION_LIMIT / local_size


# The new point


def _taken(
    embedding: Embedding, criteria: Criteria, predictor: Direction, direction: Direction
) -> Step:
    """The step along the direction. If it has failed, the point stays where it is."""
    program = embedding.factored.program
    iterate = embedding.iterate
    # Dividing by the new τ brings τ back to 1.
    along = direction.length / (1 + direction.length * direction.dtau)
    point = advance(iterate.point, along, direction.d)
    kappa = iterate.kappa + along * direction.dkappa
    proximity = _proximity(embedding, point, direction)
    is_sound = materialised(jnp.isfinite(kappa + proximity) & (direction.length > 0))

    change = _distance_to_solution(embedding, predictor, along * direction.d.vector)
    to_solution = embedding.constant
    derivative_error = jnp.zeros_like(iterate.mu)
    if not program.cones.exact_step:
        derivative_error = barrier_error(
            program, criteria.norms, iterate.point, to_solution, iterate.mu
        )
    return Step(
        point=choose(is_sound, point, iterate.point),
        kappa=jnp.where(is_sound, kappa, iterate.kappa),
        length=jnp.where(is_sound, direction.length, 0),
        decrement=_decrement(embedding, direction),
        proximity=jnp.where(is_sound, proximity, jnp.inf),
        forward=forward_error(criteria, program, iterate.point, to_solution, change),
        derivative_error=derivative_error,
    )


def _decrement(embedding: Embedding, direction: Direction) -> Scalar:
    metric = embedding.factored.metric
    target = embedding.target
    ds = metric.root(direction.d.s)
    dz = metric.inverse_root_t(direction.d.z)
    mu = jnp.where(target.is_centring, target.mu, embedding.iterate.mu)
    return largest(jnp.maximum(jnp.abs(ds), jnp.abs(dz))) / jnp.sqrt(mu)


def _proximity(embedding: Embedding, point: Point, direction: Direction) -> Scalar:
    """The search for the step length has measured the cones with no exact step already."""

    def misalignment(cone: Cone, scaling: Scaling, s: Rows, z: Rows) -> Scalar | None:
        return cone.misalignment(scaling, s, z) if cone.exact_step else None

    cones = embedding.factored.program.cones
    exact = cones.map(misalignment, embedding.scalings, point.s, point.z)
    return largest(exact, direction.proximity)


def _distance_to_solution(
    embedding: Embedding, predictor: Direction, taken: Equations
) -> Equations:
    """An estimate for each entry, from the iterate before the step that was `taken`."""
    constant = embedding.constant.vector
    # With τ held, the affine direction halves a pair that vanishes on both sides. While
    # centring, only the constant direction aims at the solution.
    affine = predictor.d.vector - predictor.dtau * constant
    distance = jnp.abs(jnp.where(embedding.target.is_centring, constant, 2 * affine))
    # The estimate must hold for the new point too, even after a step the wrong way.
    return jnp.maximum(distance, jnp.abs(taken))
