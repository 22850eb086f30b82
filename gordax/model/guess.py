"""A starting point from the user."""

from typing import TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from .arrays import DenseLike, as_arrays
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
        x: DenseLike,
        *,
        s: DenseLike | None = None,
        y: DenseLike | None = None,
        z: DenseLike | None = None,
        z_lb: DenseLike | None = None,
        z_ub: DenseLike | None = None,
        z_l: DenseLike | None = None,
        z_u: DenseLike | None = None,
    ):
        if x is None:
            raise ValueError("A guess needs x. For a cold start, pass init=None.")
        vectors = dict(x=x, s=s, y=y, z=z, z_lb=z_lb, z_ub=z_ub, z_l=z_l, z_u=z_u)
        data, _ = as_arrays(vectors)
        for name in _FIELDS:
            setattr(self, name, data.get(name))


GuessLike: TypeAlias = Solution | Guess | DenseLike
"""What `init=` takes. An array is a guess at `x`."""


def checked_guess(init: GuessLike, sizes: dict[str, int], batched: bool) -> Guess:
    """`init` as a `Guess`, for a problem whose solution has these sizes."""
    if isinstance(init, Solution):
        init = Guess(**{name: getattr(init, name) for name in _FIELDS})
    elif not isinstance(init, Guess):
        init = Guess(init)
    most_axes = 2 if batched else 1
    for name in _FIELDS:
        value = getattr(init, name)
        size = sizes.get(name, 0)
        if value is None:
            continue
        if value.shape[-1:] != (size,) or value.ndim > most_axes:
            raise ValueError(
                f"init.{name} has shape {value.shape}, but the problem needs ({size},)."
            )
    return init
