"""One predictor-corrector step on the homogeneous embedding.

The embedding (Goulart and Chen, 2024) has the unknowns `(x, y, z, s, τ, κ)`, and only
their ray matters, so `τ` is kept at 1. A direction is then `stretch` times the iterate
plus a part `d` that leaves `τ` alone. Every right-hand side for `d` is as small as the
residuals or the gap, which avoids the cancellation of solving for `(c, b, h)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend import repeat
from ...cones.base import Scaling
from ...layout import Equations, Point
from ...linear import Factored, NewtonSystem
from ...sizes import Ruler, moderated
from ...trees import advance, choose, largest, reduce_together
from ..base import Scalar
from .here import Here
from .lengths import admitted_step, shrink_rate

_SLOPPINESS = 1e-4
"""A direction is refined until its error is this share of the residuals."""
_SLACK = 1e-2
"""Or else this share of the tolerance."""


class Aim(NamedTuple):
    """What a step should achieve."""

    centring: Bool[Array, ""] | bool
    """Whether to freeze `τ` and take a Newton step to the central point at `mu`."""
    mu: Scalar
    """That `μ`; when not centring, a floor on the centring target."""
    removed: Scalar
    """The share of the residuals that a centring step removes."""
    tolerance: Scalar
    """The relative residual that is good enough; zero asks for round-off."""


class Move(NamedTuple):
    point: Point
    kappa: Scalar
    length: Scalar
    """The step along the direction: 1 is a full Newton step, 0 a failure."""
    decrement: Scalar
    """The largest entry of the direction, in the local norms."""
    misalignment: Scalar
    """The largest over the cones, at the new point."""


class _Way(NamedTuple):
    d: Point
    pull: Equations
    """What `d` makes of `dz + H ds`, apart from its `share` of the clearing."""
    share: Scalar
    dkappa: Scalar
    stretch: Scalar
    length: Scalar
    misalignment: Scalar
    """At that length, of the cones that were searched."""


class _Embedding(NamedTuple):
    """The embedding, linearised at an iterate."""

    here: Here
    aim: Aim
    scalings: tuple[Scaling, ...]
    factored: Factored
    clearing: Point
    """The right-hand side that is proportional to the residuals removed."""
    clear: Point
    """Its part of `d`."""
    pivot: Scalar
    allowed: Equations | None
    """The error that a direction may leave in each equation, where that is tested."""

    def way(
        self, target: Array, kappa_target: Scalar, removed: Scalar, last: _Way | None
    ) -> _Way:
        """Solve `dz + H ds = target − z`, with the residuals falling by `removed`.

        Only the change from the `last` way is solved for, with that way's defect. So
        each corrector is also a round of refinement.
        """
        point, kappa, centring = self.here.point, self.here.kappa, self.aim.centring
        factored, clearing, clear = self.factored, self.clearing, self.clear
        pull = point.layout.on_rows(target) + (0.5 - removed) * clearing.slacks
        rhs = point.holding(jnp.zeros_like(pull), pull)
        if last is None:
            d = factored.solve(rhs)
        else:
            left = factored.defect(advance(rhs, last.share, clearing), last.d)
            d = factored.solve(left.holding(left.vector, pull - last.pull))
            d = advance(advance(last.d, -last.share, clear), 1.0, d)
        share = kappa_target + (2 * removed - 1) * kappa
        share += _work(d, clearing, point.slacks * pull)
        # A failed solve shows in the share, which spares a pass over the direction.
        share = jnp.where(centring, removed + 0 * share, share / self.pivot)
        stretch = share - removed
        dkappa = jnp.where(centring, 0, kappa_target - (1 + 2 * stretch) * kappa)

        d = advance(d, share, clear)
        if last is not None and self.allowed is not None:
            d = factored.refine(advance(rhs, share, clearing), d, self.allowed)
        return _Way(
            d=d,
            pull=pull,
            share=share,
            dkappa=dkappa,
            stretch=stretch,
            length=jnp.ones_like(kappa),
            misalignment=jnp.zeros_like(kappa),
        )

    def bend(self, way: _Way) -> tuple[Array, Scalar]:
        """The second-order terms that a full step along `way` leaves."""
        program, t = self.factored.program, way.stretch
        d = advance(way.d, t, self.here.point)
        bend = program.cones.join(
            lambda cone, *parts: cone.correction(*parts), self.scalings, d.s, d.z
        )
        return program.masked(bend), t * (way.dkappa + t * self.here.kappa)

    def limited(self, way: _Way, fraction: Scalar, rough: bool) -> _Way:
        """The way, with the length that the cones allow."""
        cones, scalings, here = self.factored.program.cones, self.scalings, self.here
        rate = jnp.maximum(
            shrink_rate(cones, scalings, way.d), -way.dkappa / here.kappa
        )
        longest = fraction / jnp.maximum(rate - way.stretch, fraction)
        length, error = admitted_step(
            cones, scalings, here.point, way.d, longest, way.stretch, rough
        )
        return way._replace(length=length, misalignment=error)


def _work(d: Point, clearing: Point, more: Equations) -> Scalar:
    """How `d` enters the equation of the gap, plus the sum of `more`."""
    terms = d.vector * clearing.vector
    return reduce_together([more + jnp.where(d.layout.is_column, -terms, terms)])[0][0]


def _linearised(
    system: NewtonSystem,
    ruler: Ruler,
    here: Here,
    aim: Aim,
    mu: Scalar,
    caution: Scalar,
) -> _Embedding:
    program, point, kappa = system.program, here.point, here.kappa
    travels = ~jnp.asarray(aim.centring)
    r = here.relaxed_residual(program, ruler, mu, aim.tolerance, travels)
    scalings, metric = program.cones.scaling(point.s, point.z)
    factored = here.factor(system, ruler, metric, mu, caution)
    clearing = point.holding(-r, jnp.where(program.is_live_row, -2 * point.vector, 0))
    pull = jnp.where(travels, here.pull_to_zero(factored, aim.tolerance), 0)
    pull = program.layout.on_equalities(pull)
    clear = factored.solve(point.holding(pull - r, clearing.slacks))
    pivot = kappa - _work(clear, clearing, -point.slacks * point.vector)
    allowed = None
    if not system.is_small:
        sizes = ruler.sizes(here.measures)
        allowed = _SLOPPINESS * jnp.abs(r) + program.eps / 2 * sizes
        allowed += _SLACK * aim.tolerance * moderated(program, sizes)
    return _Embedding(
        here,
        aim,
        scalings,
        factored,
        clearing,
        clear,
        jnp.maximum(pivot, kappa),
        allowed,
    )


def mehrotra_step(
    system: NewtonSystem,
    ruler: Ruler,
    here: Here,
    aim: Aim,
    caution: Scalar,
    correctors: int,
) -> Move:
    """Factor once; solve for the predictor, and then for each corrector.

    Each corrector takes its second-order term from the direction before it. Repeating
    this lengthens the step, and keeps `s` and `z` aligned on curved cones.
    """
    program, cones, centring = system.program, system.program.cones, aim.centring
    mu = (here.gap + here.kappa) / (program.degree + 1)
    embedding = _linearised(system, ruler, here, aim, mu, caution)
    scalings, metric = embedding.scalings, embedding.factored.metric
    centre = program.masked(cones.join(lambda _, scaling: scaling.centre, scalings))

    goal, removed = jnp.where(centring, aim.mu, 0), jnp.where(centring, aim.removed, 1)
    predictor = embedding.way(goal * centre, goal, removed, None)
    predictor = embedding.limited(predictor, jnp.where(centring, 0.9, 1), rough=True)

    reach, least = predictor.length, jnp.minimum(aim.mu / mu, 1)
    sigma = jnp.maximum((1 - reach) ** 2.5, least)
    goal = jnp.where(centring, aim.mu, sigma * mu)
    removed = jnp.where(centring, aim.removed, 1 - sigma)
    # Near a curved boundary the next steps are short, so a hard step stops earlier.
    margin = jnp.clip(1 - reach, 1e-4, 0.01)
    if cones.stacks:
        margin = 0.01 + 0.2 * (1 - reach) ** 2
    fraction = 1 - jnp.where(centring, 0.1, margin)

    def correct(last: _Way, trust: Scalar) -> _Way:
        bend, kappa_bend = embedding.bend(last)
        if centring is not False:
            # Far from the centre, the corrections would diverge.
            size = largest(metric.inverse_root_t(bend))
            size /= jnp.sqrt(jnp.maximum(mu, goal))
            trust = jnp.where(centring, jnp.minimum(trust, 0.7 / size), trust)
        target, kappa_target = goal * centre - trust * bend, goal - trust * kappa_bend
        way = embedding.way(target, kappa_target, removed, last)
        return embedding.limited(way, fraction, rough=False)

    def improve(k: Array | int, ways: tuple[_Way, _Way]) -> tuple[_Way, _Way]:
        last, best = ways
        # The second-order term is that of a full step, and misleads if little of it fits.
        trust = jnp.minimum(1, reach / 0.6) ** 2 * (centring | (least < 0.9))
        trust = jnp.where(k == 0, trust, jnp.minimum(1, 1.3 * last.length + 0.1))
        way = correct(last, trust)
        predicted = (k == 0) & jnp.logical_not(centring)
        return way, choose(predicted | (way.length >= best.length), way, best)

    _, way = repeat(correctors, improve, (predictor, predictor))

    along = way.length / (1 + way.length * way.stretch)
    moved = advance(here.point, along, way.d)
    scaled = jnp.maximum(
        jnp.abs(metric.root(way.d.s)), jnp.abs(metric.inverse_root_t(way.d.z))
    )
    errors = cones.map(
        lambda cone, *parts: cone.misalignment(*parts) if cone.exact_step else None,
        scalings,
        moved.s,
        moved.z,
    )
    return Move(
        point=moved,
        kappa=here.kappa + along * way.dkappa,
        length=way.length,
        decrement=largest(scaled) / jnp.sqrt(jnp.where(centring, aim.mu, mu)),
        misalignment=largest(errors, way.misalignment),
    )
