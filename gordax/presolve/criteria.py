"""The tolerances of a solve, with the sizes that they are relative to."""

import equinox as eqx
import jax.numpy as jnp

from ..shapes import Scalar
from .scaling import Scale
from .sizes import DataNorms


class Criteria(eqx.Module):
    """The tolerances of a solve, in the user's units, for points of its scaled program.

    `atol` holds in the scaled units too, so that tiny data cannot make it lax.
    """

    norms: DataNorms
    scale: Scale
    rtol: Scalar
    atol: Scalar

    @property
    def tolerance(self) -> Scalar:
        eps = float(jnp.finfo(self.rtol.dtype).eps)
        return jnp.maximum(jnp.maximum(self.rtol, self.atol), eps**2)
