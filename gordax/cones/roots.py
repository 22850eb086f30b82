"""Scalar equations behind closed-form conjugates. None is differentiable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Numbers = Float[Array, "*shape"]

_OMEGA_STEPS = 6
"""From its start, Newton's method for Wright's function needs so many in float64."""


def log_omega(r: Numbers) -> Numbers:
    """The logarithm of Wright's function: the `v` with `exp(v) + v = r`."""

    def newton(_: int, v: Numbers) -> Numbers:
        return v - (jnp.exp(v) + v - r) / (jnp.exp(v) + 1)

    # The start is above the root of a convex function, so the steps never overshoot.
    return jax.lax.fori_loop(0, _OMEGA_STEPS, newton, jnp.where(r > 1, jnp.log(r), r))


def bisect(
    function: Callable[[Numbers], Numbers], centre: Numbers, radius: Numbers | float
) -> Numbers:
    """The root of an increasing function in `centre ± radius`, or the nearer end."""

    def halve(k: int, v: Numbers) -> Numbers:
        step = radius * jnp.exp2(-jnp.asarray(k, v.dtype))
        return jnp.where(function(v) < 0, v + step, v - step)

    return jax.lax.fori_loop(1, jnp.finfo(centre.dtype).bits, halve, centre)
