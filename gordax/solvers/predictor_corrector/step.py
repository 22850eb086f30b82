"""One predictor-corrector step (Mehrotra, 1992)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ... import tuning
from ...backend import repeat
from ...kkt import NewtonSystem
from ...presolve.layout import Point
from ...trees import Scalar, advance, choose, largest, materialised
from ..termination import Criteria, ForwardError, barrier_error, forward_error
from .embedding import Direction, Embedding, Target
from .iterate import Iterate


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
    derivative: Scalar
    """The relative error of the derivative there, where it rests on the iterate alone."""


def mehrotra_step(
    system: NewtonSystem,
    criteria: Criteria,
    iterate: Iterate,
    target: Target,
    reg_factor: Scalar,
    correctors: int,
) -> Step:
    """Factor once; solve for the predictor, and then for each corrector.

    Each corrector takes its second-order term from the direction before it. Repeating
    this lengthens the step, and keeps `s` and `z` aligned on curved cones.
    """
    program = system.program
    cones = system.program.cones
    centring = target.centring
    mu = iterate.mu
    embedding = Embedding.at(system, criteria.norms, iterate, target, reg_factor)
    scalings = embedding.scalings
    metric = embedding.factored.metric
    centre = program.masked(cones.join(lambda _, scaling: scaling.centre, scalings))

    goal = jnp.where(centring, target.mu, 0)
    removed = jnp.where(centring, target.removed, 1)
    predictor = embedding.direction(goal * centre, goal, removed, None)
    fraction = 1 - jnp.where(centring, tuning.SHORT, 0)
    predictor = embedding.limited(predictor, fraction, rough=True)

    missed = 1 - predictor.length
    least = jnp.minimum(target.mu / mu, 1)
    sigma = jnp.maximum(missed**tuning.CENTRING_POWER, least)
    goal = jnp.where(centring, target.mu, sigma * mu)
    removed = jnp.where(centring, target.removed, 1 - sigma)
    margin = jnp.clip(missed, tuning.MARGIN**2, tuning.MARGIN)
    if cones.stacks:
        margin = tuning.MARGIN + tuning.CURVED_MARGIN * missed**2
    fraction = 1 - jnp.where(centring, tuning.SHORT, margin)

    def correct(k: Array | int, both: tuple[Direction, ...]) -> tuple[Direction, ...]:
        last, best = both
        terms, kappa_term = embedding.second_order(last)
        trust = jnp.minimum(1, last.length / tuning.TRUSTED) ** 2
        # The predictor says nothing of a step that does not aim to lower μ.
        trust *= (k > 0) | centring | (least < tuning.GAIN)
        if centring is not False:
            # Far from the centre, the corrections would diverge.
            size = largest(metric.inverse_root_t(terms))
            most = tuning.TRUSTED / (size / jnp.sqrt(jnp.maximum(mu, goal)))
            trust = jnp.where(centring, jnp.minimum(trust, most), trust)
        goals = goal * centre - trust * terms, goal - trust * kappa_term
        new = embedding.direction(*goals, removed, last)
        new = embedding.limited(new, fraction, rough=False)
        is_first = (k == 0) & jnp.logical_not(centring)
        return new, choose(is_first | (new.length >= best.length), new, best)

    _, best = repeat(correctors, correct, (predictor, predictor))

    along = best.length / (1 + best.length * best.dtau)
    moved = advance(iterate.point, along, best.d)
    ds = metric.root(best.d.s)
    dz = metric.inverse_root_t(best.d.z)
    scaled = jnp.maximum(jnp.abs(ds), jnp.abs(dz))
    pairs = scalings, moved.s, moved.z
    exact = cones.map(
        lambda c, *a: c.misalignment(*a) if c.exact_step else None, *pairs
    )
    # With τ held, the affine direction halves a pair that vanishes on both sides. While
    # centring, only the constant direction aims at the solution.
    constant = embedding.constant
    affine = predictor.d.vector - predictor.dtau * constant.vector
    change = jnp.abs(jnp.where(centring, constant.vector, 2 * affine))
    # The estimate must hold for the new point too, even after a step the wrong way.
    change = jnp.maximum(change, jnp.abs(along * best.d.vector))
    proximity = largest(exact, best.proximity)
    derivative = 0 * mu
    if not cones.exact_step:
        derivative = barrier_error(program, criteria.norms, iterate.point, constant, mu)
    step = Step(
        point=moved,
        kappa=iterate.kappa + along * best.dkappa,
        length=best.length,
        decrement=largest(scaled) / jnp.sqrt(jnp.where(centring, target.mu, mu)),
        proximity=proximity,
        forward=forward_error(criteria, program, iterate.point, constant, change),
        derivative=derivative,
    )
    point = iterate.point
    kappa = iterate.kappa
    far = jnp.inf + iterate.kappa
    stay = step._replace(point=point, kappa=kappa, length=0 * kappa, proximity=far)
    sound = jnp.isfinite(step.kappa + step.proximity) & (step.length > 0)
    return choose(materialised(sound), step, stay)
