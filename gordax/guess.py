"""A starting point from the user."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .problem import Problem, as_arrays
from .program import INFINITY, Point, Program, soft_limits
from .solution import Solution

_FIELDS = ("x", "s", "y", "z", "z_lb", "z_ub", "z_l", "z_u")


class Guess(eqx.Module):
    """A guess at a solution, for `init=`. Its fields are those of `Solution`.

    `s` defaults to `h − Gx`, `y` to zero, and the other duals to the solver's choice.
    """

    x: Float[Array, "*batch n"]
    s: Float[Array, "*batch m"] | None
    y: Float[Array, "*batch p"] | None
    z: Float[Array, "*batch m"] | None
    z_lb: Float[Array, "*batch n"] | None
    z_ub: Float[Array, "*batch n"] | None
    z_l: Float[Array, "*batch k"] | None
    z_u: Float[Array, "*batch k"] | None

    def __init__(
        self,
        x: Any,
        *,
        s: Any = None,
        y: Any = None,
        z: Any = None,
        z_lb: Any = None,
        z_ub: Any = None,
        z_l: Any = None,
        z_u: Any = None,
    ):
        given = x, s, y, z, z_lb, z_ub, z_l, z_u
        data, _ = as_arrays(dict(zip(_FIELDS, given, strict=True)))
        self.z_l, self.z_u = data.get("z_l"), data.get("z_u")
        self.x, self.s, self.y = data["x"], data.get("s"), data.get("y")
        self.z, self.z_lb, self.z_ub = data.get("z"), data.get("z_lb"), data.get("z_ub")


def checked_guess(init: Any, sizes: dict[str, int], batched: bool) -> Guess:
    """`init` as a `Guess`, for a problem whose solution has these sizes."""
    if isinstance(init, Solution):
        init = Guess(init.x, **{name: getattr(init, name) for name in _FIELDS[1:]})
    elif not isinstance(init, Guess):
        init = Guess(init)
    for name in _FIELDS:
        value, size = getattr(init, name), sizes.get(name, 0)
        if value is not None and (
            value.shape[-1:] != (size,) or value.ndim > 1 + batched
        ):
            raise ValueError(
                f"init.{name} has shape {value.shape}, but the problem needs ({size},)."
            )
    return init


def lower_guess(guess: Guess, problem: Problem, program: Program) -> Point:
    """The guess in the program's rows. A dual that it does not give is NaN."""
    x, order = guess.x.astype(program.dtype), problem.cones.order

    def given(value: Array | None, size: int, default: float) -> Array:
        value = jnp.full(size, default) if value is None else value
        return value.astype(program.dtype)

    n, k = x.size, program.ranges
    duals = {-1: given(guess.z_lb, n, jnp.nan), 1: given(guess.z_ub, n, jnp.nan)}
    y = given(guess.y, program.b.size - k, 0)
    if k:
        lower, upper = given(guess.z_l, k, jnp.nan), given(guess.z_u, k, jnp.nan)
        t, slacks = (program.A @ jnp.pad(x, (0, program.range_variables)))[-k:], []
        pull = jnp.nan_to_num(upper) - jnp.nan_to_num(lower)
        rest = program.c[n + k :].reshape(-1, k)
        for block, (sign, limit) in enumerate(soft_limits(problem)):
            # A slack's own dual is what the row's dual leaves of the penalty.
            excess = jnp.where(rest[block] > 0, jnp.maximum(sign * (limit - t), 0), 0)
            t, rest = t + sign * excess, rest.at[block].add(sign * pull)
            slacks.append(excess)
        x = jnp.concatenate([x, t, *slacks])
        duals[-1] = jnp.concatenate([duals[-1], lower, rest.ravel()])
        duals[1] = jnp.concatenate([duals[1], upper, 0 * rest.ravel()])
        y = jnp.append(y, pull)
    s = program.h - program.rows(x)
    if guess.s is not None:
        slack = guess.s.astype(program.dtype)[order]
        rows = s[program.bound_rows :]
        s = s.at[program.bound_rows :].set(jnp.where(slack < INFINITY, slack, rows))
    z = [duals[sign] for sign in program.bounds]
    z.append(given(guess.z, order.size, jnp.nan)[order])
    return Point(x, y, jnp.concatenate(z), s)
