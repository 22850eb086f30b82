"""How far a step may go."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..cones import Cone
from ..cones.base import Scaling
from ..cones.product import Product
from ..program import Point
from ..trees import while_loop
from .base import Scalar

# Fractions of the longest step, tried in this order: for a step that is to be taken, and
# for a predictor, whose length only guides the centring.
_FRACTIONS = (
    (
        1,
        0.98,
        0.95,
        0.9,
        0.85,
        0.8,
        0.7,
        0.6,
        0.5,
        0.4,
        0.3,
        0.2,
        0.1,
        0.05,
        0.01,
        1e-3,
    ),
    (0.99, 0.9, 0.75, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 1e-3, 0, 0, 0),
)
_SMALL_CONE = 8


def shrink_rate(cones: Product, scalings: tuple[Scaling, ...], d: Point) -> Scalar:
    """The reciprocal of a bound on the step, which is exact on symmetric cones."""
    rates = cones.join(lambda cone, *a: cone.step_limit(*a), scalings, d.s, d.z)
    return jnp.max(rates, initial=0)


def admitted_step(
    cones: Product,
    scalings: tuple[Scaling, ...],
    point: Point,
    d: Point,
    longest: Scalar,
    stretch: Scalar,
    rough: Bool[Array, ""],
) -> Scalar:
    """The longest step `α ≤ longest` that every cone without an exact limit admits.

    The point moves by `α / (1 + α · stretch)` times `d`. The result is zero if no
    fraction passes. On an accelerator small cones test several at once, since a batch
    waits for its slowest member there.
    """
    searched = [s for s in cones.stacks if not s.exact_step]
    if not searched:
        return longest

    width = jnp.where(rough, 1, 0.95).astype(longest.dtype)

    def admits(cone: Cone, scaling: Scaling, s: Array, z: Array) -> Bool[Array, ""]:
        return jnp.array(cone.exact_step or cone.misalignment(scaling, s, z) < width)

    def trial(step: Scalar) -> Scalar:
        length = step / (1 + step * stretch)
        s, z = point.s + length * d.s, point.z + length * d.z
        return jnp.where(jnp.all(cones.join(admits, scalings, s, z)), step, 0)

    small = max(s.dim for s in searched) <= _SMALL_CONE
    together = 4 if small and jax.default_backend() != "cpu" else 1
    rounds = jnp.array(_FRACTIONS, longest.dtype)[rough.astype(int)].reshape(
        -1, together
    )

    def search(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return state[0] + 1, jnp.max(jax.vmap(trial)(longest * rounds[state[0]]))

    def failing(state: tuple[Any, Any]) -> Bool[Array, ""]:
        return (state[1] == 0) & (state[0] < len(rounds))

    return while_loop(failing, search, (0, jnp.zeros_like(longest)), longest)[1]
