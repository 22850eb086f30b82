"""A starting point from the user."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .problem import as_arrays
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
        if x is None:
            raise ValueError("A guess needs x. For a cold start, pass init=None.")
        given = x, s, y, z, z_lb, z_ub, z_l, z_u
        data, _ = as_arrays(dict(zip(_FIELDS, given, strict=True)))
        for name in _FIELDS:
            setattr(self, name, data.get(name))


def checked_guess(init: Any, sizes: dict[str, int], batched: bool) -> Guess:
    """`init` as a `Guess`, for a problem whose solution has these sizes."""
    if isinstance(init, Solution):
        init = Guess(init.x, **{name: getattr(init, name) for name in _FIELDS[1:]})
    elif not isinstance(init, Guess):
        init = Guess(init)
    for name in _FIELDS:
        value = getattr(init, name)
        size = sizes.get(name, 0)
        if value is None:
            continue
        if value.shape[-1:] != (size,) or value.ndim > 1 + batched:
            raise ValueError(
                f"init.{name} has shape {value.shape}, but the problem needs ({size},)."
            )
    return init
