"""Every threshold of the referee, each once. Most derive from the float type's `eps`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

ROUNDING = 8
"""A sum may be wrong by this many `eps` of its terms."""
CLEAR = 100
"""A sum beyond this many `eps` of its terms is surely not rounding."""
PROOF = 10
"""A certificate's margin is this multiple of all that its defects could explain."""
STRICT = 1 / 30
"""The share of `rtol` that terms in `x` get in a proof that some point is feasible."""
INFLATED = 100
"""Duals beyond this multiple of a column's cost may be cancelling each other."""
CLOSE = 0.3
"""A Newton decrement below this is well inside Dikin's ellipsoid."""


def default_tolerance(dtype: Any) -> float:
    """The default of `rtol` and `atol`."""
    return 1e-8 if dtype == np.float64 else 1e-4


def separation(tolerance: Float[Array, ""]) -> Float[Array, ""]:
    """The share of its size below which a slack, or its dual, counts as vanishing.

    Where both vanish they fall only as `√μ`, so the tolerance itself would cost as
    many steps again as the whole run.
    """
    return tolerance**0.75


def certificate_tolerance(eps: float, stalled: Bool[ArrayLike, ""]) -> Float[Array, ""]:
    """About 4e-11 in float64 and 2e-5 in float32; after a stall, 1e-7 and 8e-4."""
    return jnp.where(stalled, eps ** (4 / 9), eps ** (2 / 3))


def flatness(eps: float) -> float:
    """The share of its own curvature that a variable may feel along a ray."""
    return eps ** (1 / 3)


def centred(eps: float) -> float:
    """A corrected Newton step cubes the decrement, so one this small leaves `√eps`."""
    return eps ** (1 / 6)


def round_off(eps: float, again: Bool[ArrayLike, ""]) -> Float[Array, ""]:
    """The relative residual of a point on its gap; more, if a step `again` left it."""
    return CLEAR * eps + jnp.where(again, eps**0.5 / 10, 0)
