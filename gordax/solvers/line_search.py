"""Step lengths for Newton's method on a self-concordant function."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from ..cones.product import Product
from ..shapes import Flag, Rows, Scalar

_SEARCH_LIMIT = 100.0
"""The upper end of every bisection."""
_BISECTIONS = 10
"""These find a step length to about one per cent."""
_EXACT_BISECTIONS = 24
"""And these to about a millionth."""
_ORTHANT_SHARE = 0.9
"""How far a long step goes towards the line's minimum, on the orthant."""
_CURVED_SHARE = 0.25
"""And with a curved cone. At a half, or a third, one quadratic program in six jams."""
_QUADRATIC_REGION = 0.1
"""Below this decrement, full Newton steps converge quadratically."""
_CONVERGED_POWER = 0.25
"""Newton's method has converged after a step whose decrement is `eps` to this power."""


def rule_field(default: str, rules: Sequence[str] = ("long", "damped", "exact")) -> str:
    """A solver's field `rule`, which must be one of the `rules`."""

    def checked(rule: str) -> str:
        if rule not in rules:
            raise ValueError(f"rule must be one of {rules}, but is {rule!r}.")
        return rule

    return eqx.field(default=default, static=True, kw_only=True, converter=checked)


def last_passing(
    test: Callable[[Scalar], Flag], start: Scalar, bisections: int = _BISECTIONS
) -> Scalar:
    """The largest number above `start` that passes the test, by bisecting its logarithm."""

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        passes = test(middle)
        return jnp.where(passes, middle, low), jnp.where(passes, high, middle)

    # Under `shard_map`, both ends must vary as `start` does.
    limit = 0 * start + _SEARCH_LIMIT
    low, _ = jax.lax.fori_loop(0, bisections, halve, (start, limit))
    return low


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
    if rule == "exact":
        bisections = _EXACT_BISECTIONS
        share = 1.0
    else:
        bisections = _BISECTIONS
        share = _CURVED_SHARE if cones.stacks else _ORTHANT_SHARE
    minimiser = last_passing(lambda length: slope(length) < 0, damped, bisections)
    length = jnp.where(decrement < 1, minimiser, jnp.maximum(share * minimiser, damped))
    return jnp.where(decrement < _QUADRATIC_REGION, 1, length)


@jax.jit
def barrier_slope(cones: Product, s: Rows, ds: Rows, length: Scalar) -> Scalar:
    """The derivative of `F(s + length · ds)`, which is +inf outside."""
    s = s + length * ds
    return jnp.where(cones.contains(s), cones.gradient(s) @ ds, jnp.inf)


def has_converged(decrement: Scalar, previous: Scalar) -> Flag:
    """Whether Newton's method has converged, or rounding has ended its quadratic rate."""
    eps = float(jnp.finfo(decrement.dtype).eps)
    is_quadratic = (previous < _QUADRATIC_REGION) & (decrement < _QUADRATIC_REGION)
    has_stalled = is_quadratic & (decrement > previous / 2)
    return has_stalled | (decrement < eps**_CONVERGED_POWER)
