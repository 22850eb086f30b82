"""A starting point from the user."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .problem import Problem, as_arrays
from .program import INFINITY, Point, Program
from .solution import Solution

_FIELDS = ("x", "s", "y", "z", "z_lb", "z_ub")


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

    def __init__(
        self,
        x: Any,
        *,
        s: Any = None,
        y: Any = None,
        z: Any = None,
        z_lb: Any = None,
        z_ub: Any = None,
    ):
        data, _ = as_arrays(dict(zip(_FIELDS, (x, s, y, z, z_lb, z_ub), strict=True)))
        self.x, self.s, self.y = data["x"], data.get("s"), data.get("y")
        self.z, self.z_lb, self.z_ub = data.get("z"), data.get("z_lb"), data.get("z_ub")


def checked_guess(init: Any, sizes: tuple[int, int, int], batched: bool) -> Guess:
    """`init` as a `Guess`, for these numbers of variables, rows and equalities."""
    if isinstance(init, Solution):
        init = Guess(init.x, **{name: getattr(init, name) for name in _FIELDS[1:]})
    elif not isinstance(init, Guess):
        init = Guess(init)
    n, m, p = sizes
    for name, size in zip(_FIELDS, (n, m, p, m, n, n), strict=True):
        value = getattr(init, name)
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

    s = program.h - program.rows(x)
    if guess.s is not None:
        slack = guess.s.astype(program.dtype)[order]
        rows = s[program.bound_rows :]
        s = s.at[program.bound_rows :].set(jnp.where(slack < INFINITY, slack, rows))
    duals = {-1: guess.z_lb, 1: guess.z_ub}
    z = [given(duals[sign], x.size, jnp.nan) for sign in program.bounds]
    z.append(given(guess.z, order.size, jnp.nan)[order])
    return Point(x, given(guess.y, program.b.size, 0), jnp.concatenate(z), s)
