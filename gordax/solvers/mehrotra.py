"""One predictor-corrector step on the homogeneous embedding.

The embedding (Goulart and Chen, 2024) has the unknowns `(x, y, z, s, τ, κ)`, and only
their ray matters, so `τ` is kept at 1. A direction is then `stretch` times the iterate
plus a part `d` that leaves `τ` alone. Every right-hand side for `d` is as small as the
residuals or the gap, which avoids the cancellation of solving for `(c, b, h)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..cones.base import Scaling
from ..linear import Factored, NewtonSystem
from ..program import Point, Residual
from ..sizes import Sizes, moderated
from ..trees import advance, choose, largest, reduce_together, zeros_like
from .base import Scalar
from .here import Here
from .line_search import admitted_step, shrink_rate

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
    """The largest entry of the direction, in the local norms; NaN if any entry is."""
    misalignment: Scalar
    """The largest over the cones, at the new point."""


class _Way(NamedTuple):
    d: Point
    dkappa: Scalar
    stretch: Scalar
    length: Scalar


class _Embedding(NamedTuple):
    """The embedding, linearised at an iterate."""

    point: Point
    kappa: Scalar
    r: Residual
    aim: Aim
    scalings: tuple[Scaling, ...]
    factored: Factored
    clear: Point
    """The part of `d` that is proportional to the residuals removed."""
    pivot: Scalar
    allowed: Sizes
    """The error that a direction may leave in each equation."""

    def way(
        self, target: Array, kappa_target: Scalar, removed: Scalar, rough: Array
    ) -> _Way:
        """Solve `dz + H ds = target − z`, with the residuals falling by `removed`."""
        (point, kappa, r, aim), blank = self[:4], zeros_like(self.point)
        z = self.factored.program.masked(point.z)
        pull = target + (2 * removed - 1) * z
        d = self.factored.solve(Point(blank.x, blank.y, blank.z, pull))
        share = kappa_target + (2 * removed - 1) * kappa + _work(d, r, point.s * pull)
        share = jnp.where(aim.centring, removed, share / self.pivot)
        stretch = share - removed
        dkappa = jnp.where(aim.centring, 0, kappa_target - (1 + 2 * stretch) * kappa)

        rhs = advance(Point(blank.x, blank.y, blank.z, pull), share, _clearing(r, z))
        d = advance(d, share, self.clear)
        d = jax.lax.cond(
            rough, lambda: d, lambda: self.factored.refine(rhs, d, self.allowed)
        )
        return _Way(d, dkappa, stretch, jnp.ones_like(kappa))

    def bend(self, way: _Way) -> tuple[Array, Scalar]:
        """The second-order terms that a full step along `way` leaves."""
        program, t = self.factored.program, way.stretch
        ds, dz = way.d.s + t * self.point.s, way.d.z + t * self.point.z
        bend = program.cones.join(lambda c, *a: c.correction(*a), self.scalings, ds, dz)
        return program.masked(bend), t * (way.dkappa + t * self.kappa)

    def limited(self, way: _Way, fraction: Scalar, rough: Array) -> _Way:
        """The way, with the length that the cones allow."""
        cones, scalings = self.factored.program.cones, self.scalings
        rate = jnp.maximum(
            shrink_rate(cones, scalings, way.d), -way.dkappa / self.kappa
        )
        longest = fraction / jnp.maximum(rate - way.stretch, fraction)
        length = admitted_step(
            cones, scalings, self.point, way.d, longest, way.stretch, rough
        )
        return way._replace(length=length)


def _work(d: Point, r: Residual, more: Array) -> Scalar:
    """How `d` enters the equation of the gap, plus the sum of `more`."""
    return jnp.asarray(
        sum(reduce_together([d.x * r.dual, -d.y * r.equality, more - d.z * r.cone])[0])
    )


def _clearing(r: Residual, z: Array) -> Point:
    return Point(-r.dual, -r.equality, -r.cone, -2 * z)


def mehrotra_step(
    system: NewtonSystem, here: Here, aim: Aim, caution: Scalar, correctors: int
) -> Move:
    """Factor once; solve for the predictor, and then for each corrector.

    Each corrector takes its second-order term from the direction before it. Repeating
    this lengthens the step, and keeps `s` and `z` aligned on curved cones.
    """
    program, cones = system.program, system.program.cones
    point, kappa = here.point, here.kappa
    mu = (point.s @ point.z + kappa) / (program.degree + 1)
    travels = ~jnp.asarray(aim.centring)
    r = here.relaxed_residual(program, mu, aim.tolerance, travels)
    sizes = here.measures.sizes
    allowed = Sizes(*(_SLOPPINESS * jnp.abs(v) for v in (r.dual, r.equality, r.cone)))
    allowed = allowed.plus(sizes, program.eps / 2)
    allowed = allowed.plus(moderated(program, sizes), _SLACK * aim.tolerance)
    scalings, metric = cones.scaling(point.s, point.z)
    factored = here.factor(system, metric, mu, caution)
    rhs = _clearing(r, program.masked(point.z))
    pull = jnp.where(travels, here.pull_to_zero(factored, aim.tolerance), 0)
    clear = factored.solve(Point(rhs.x, rhs.y + pull, rhs.z, rhs.s))
    pivot = jnp.maximum(kappa - _work(clear, r, -point.s * point.z), kappa)
    embedding = _Embedding(
        point, kappa, r, aim, scalings, factored, clear, pivot, allowed
    )
    centre = program.masked(cones.join(lambda _, scaling: scaling.centre, scalings))
    least = jnp.minimum(aim.mu / mu, 1)

    def improve(
        k: Array, state: tuple[_Way, _Way, Scalar]
    ) -> tuple[_Way, _Way, Scalar]:
        last, best, reach = state
        sigma = jnp.where(k == 0, 0, jnp.maximum((1 - reach) ** 2.5, least))
        goal = jnp.where(aim.centring, aim.mu, sigma * mu)
        removed = jnp.where(aim.centring, aim.removed, 1 - sigma)
        # The second-order term is that of a full step, and misleads if little of it fits.
        trust = jnp.minimum(1, reach / 0.6) ** 2 * (aim.centring | (least < 0.9))
        trust = jnp.where(k <= 1, trust, jnp.minimum(1, 1.3 * last.length + 0.1))
        bend, kappa_bend = embedding.bend(last)
        if aim.centring is not False:
            # Far from the centre, the corrections would diverge.
            size = largest(metric.inverse_root_t(bend)) / jnp.sqrt(
                jnp.maximum(mu, goal)
            )
            trust = jnp.where(aim.centring, jnp.minimum(trust, 0.7 / size), trust)
        way = embedding.way(
            goal * centre - trust * bend, goal - trust * kappa_bend, removed, k == 0
        )
        # Near a curved boundary the next steps are short, so a hard step stops earlier.
        margin = jnp.clip(1 - reach, 1e-4, 0.01)
        if cones.stacks:
            margin = 0.01 + 0.2 * (1 - reach) ** 2
        margin = jnp.where(aim.centring, 0.1, jnp.where(k == 0, 0, margin))
        way = embedding.limited(way, 1 - margin, k == 0)
        predicted = (k == 1) & jnp.logical_not(aim.centring)
        best = choose(predicted | (way.length >= best.length), way, best)
        return way, best, jnp.where(k == 0, way.length, reach)

    zero = 0 * pivot
    still = _Way(
        jax.tree.map(lambda v: jnp.full_like(v, zero), point), zero, zero, zero
    )
    _, way, _ = jax.lax.fori_loop(0, 1 + correctors, improve, (still, still, zero))

    along = way.length / (1 + way.length * way.stretch)
    moved = advance(point, along, way.d)
    scaled = jnp.maximum(
        jnp.abs(metric.root(way.d.s)), jnp.abs(metric.inverse_root_t(way.d.z))
    )
    scaled = largest(scaled, 0 * way.d.x, 0 * way.d.y)
    errors = cones.map(lambda c, *a: c.misalignment(*a), scalings, moved.s, moved.z)
    return Move(
        point=moved,
        kappa=kappa + along * way.dkappa,
        length=way.length,
        decrement=scaled / jnp.sqrt(jnp.where(aim.centring, aim.mu, mu)),
        misalignment=largest(errors),
    )
