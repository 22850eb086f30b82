"""How far a step may go."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import tuning
from ...backend import SMALL_TRIAL, first_success
from ...cones import Cone, Product, Scaling
from ...presolve.layout import Point
from ...trees import Flag, Scalar, while_loop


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
    dtau: Scalar,
    rough: bool,
) -> tuple[Scalar, Scalar]:
    """The longest step `α ≤ longest` that every cone without an exact limit admits, and
    the largest proximity that it leaves among those.

    The point moves by `α / (1 + α Δτ)` times `d`. The result is zero if no
    fraction passes.
    """
    searched = [s for s in cones.stacks if not s.exact_step]
    zero = jnp.zeros_like(longest)
    if not searched:
        return longest, zero
    width = tuning.WIDTH if longest.dtype == jnp.float64 else tuning.SINGLE_WIDTH

    def error(cone: Cone, scaling: Scaling, s: Array, z: Array) -> Scalar:
        return zero if cone.exact_step else cone.misalignment(scaling, s, z)

    @jax.jit
    def trial(step: Scalar) -> tuple[Scalar, Scalar]:
        length = step / (1 + step * dtau)
        s = point.s + length * d.s
        z = point.z + length * d.z
        errors = cones.join(error, scalings, s, z)
        worst = jnp.max(jnp.where(errors >= 0, errors, jnp.inf))
        return jnp.where(worst < (1 if rough else width), step, 0), worst

    # The fractions are close together near 1. A predictor's longest step is on the boundary.
    fractions = tuning.SHORTEST ** (np.linspace(0, 1, tuning.TRIALS) ** 2)
    fractions *= 1 - rough * tuning.MARGIN
    steps = longest * fractions.astype(longest.dtype)

    if max(stack.dim for stack in searched) <= SMALL_TRIAL:
        return first_success(trial, steps)

    def search(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return state[0] + 1, *trial(steps[state[0]])

    def failing(state: tuple[Any, ...]) -> Flag:
        return (state[1] == 0) & (state[0] < len(steps))

    return while_loop(failing, search, (0, zero, zero), longest)[1:]
