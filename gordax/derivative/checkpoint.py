"""All that a derivative keeps of a run: its last point, and the presolve's decisions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.precision import cast, from_pairs, in_pairs
from ..presolve import Analysis, Outcome


class Checkpoint(NamedTuple):
    outcome: Outcome
    analysis: Analysis

    def stored_as(self, dtype: np.dtype) -> "Checkpoint":
        """In the type of the data. A float64 point keeps its digits in pairs of float32."""
        outcome = self.outcome
        if outcome.point.vector.dtype.itemsize > dtype.itemsize:
            outcome = in_pairs(outcome)
        return Checkpoint(outcome, cast(self.analysis, dtype))

    def without_empty_arrays(self) -> "Checkpoint":
        """jaxlib 0.11 crashes where a sharded backward pass is handed an empty array."""

        def shape_if_empty(leaf: Array) -> Array | jax.ShapeDtypeStruct:
            return leaf if leaf.size else jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)

        return Checkpoint(self.outcome, jax.tree.map(shape_if_empty, self.analysis))

    def restored(self, precision: np.dtype) -> "Checkpoint":
        """As the run left it, in the type of the arithmetic."""

        def as_array(leaf: Array) -> Array:
            return leaf if leaf.size else jnp.zeros(leaf.shape, leaf.dtype)

        analysis = jax.tree.map(as_array, self.analysis)
        return Checkpoint(from_pairs(self.outcome), cast(analysis, precision))
