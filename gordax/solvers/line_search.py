"""Step lengths for Newton's method on a self-concordant function."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..cones.product import Product
from ..trees import Flag, Rows, Scalar

_LONGEST = 100.0
_FLAT_SHARE = 0.9
"""How far a long step goes towards the line's minimum, on the orthant."""
_CURVED_SHARE = 0.25
"""And with a curved cone. At a half, or a third, one quadratic program in six jams."""


def rule_field(default: str, rules: Sequence[str] = ("long", "damped", "exact")) -> Any:
    def checked(rule: str) -> str:
        if rule not in rules:
            raise ValueError(f"rule must be one of {rules}, but is {rule!r}.")
        return rule

    return eqx.field(default=default, static=True, kw_only=True, converter=checked)


def last_passing(test: Callable[..., Flag], low: Scalar, rounds: int = 10) -> Scalar:
    """Bisect the logarithms from `low` to 100 for the last number that passes."""

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = jnp.sqrt(ends[0] * ends[1])
        good = test(middle)
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    return jax.lax.fori_loop(0, rounds, halve, (low, 0 * low + _LONGEST))[0]


def step_length(
    rule: str, slope: Callable[[Scalar], Scalar], decrement: Scalar, cones: Product
) -> Scalar:
    """The length of a Newton step. No rule gains less than the damped one must.

    `slope` is the derivative along the direction, and is not negative outside the domain.
    The exact minimiser lies so near a curved boundary that later steps jam against it,
    so the long rule goes only part of the way there.
    """
    damped = 1 / (1 + decrement)
    if rule == "damped":
        return damped
    rounds = 24 if rule == "exact" else 10
    exact = last_passing(lambda length: slope(length) < 0, damped, rounds)
    share = 1.0 if rule == "exact" else _CURVED_SHARE if cones.stacks else _FLAT_SHARE
    length = jnp.where(decrement < 1, exact, jnp.maximum(share * exact, damped))
    return jnp.where(decrement < 0.1, 1, length)


@jax.jit
def barrier_slope(cones: Product, s: Rows, ds: Rows, length: Scalar) -> Scalar:
    """The derivative of `F(s + length · ds)`, which is +inf outside."""
    s = s + length * ds
    return jnp.where(cones.contains(s), cones.gradient(s) @ ds, jnp.inf)


def settled(decrement: Scalar, last: Scalar) -> Flag:
    """Whether Newton's method has converged, or rounding has ended its quadratic rate."""
    noise = (last < 0.1) & (decrement < 0.1) & (decrement > last / 2)
    return noise | (decrement < float(jnp.finfo(decrement.dtype).eps) ** 0.25)
