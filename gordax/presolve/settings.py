"""How accurate a solve is to be, and how long it may take."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int


class Settings(eqx.Module):
    """Numbers are arrays, so that changing one compiles nothing."""

    rtol: Float[ArrayLike, ""]
    atol: Float[ArrayLike, ""]
    max_steps: Int[ArrayLike, ""]
    precision: np.dtype = eqx.field(static=True)
    """The type of the arithmetic."""
