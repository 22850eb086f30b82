"""A matrix with a pattern, whose values are also laid out for its two products."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .segments import take
from .triplets import Triplets

_FULL = 1 / 4
"""From this share of entries, a dense product is the quicker."""


class Packed(Triplets):
    laid: Any
    """The dense matrix, or else what each of the pattern's `lines` has arranged."""

    def __init__(self, matrix: Triplets, values: Float[Array, " entries"]):
        self.values, self.places = values, None
        self.pattern, self.shape = matrix.pattern, matrix.shape
        assert self.pattern is not None
        if values.size >= _FULL * math.prod(self.shape):
            self.laid = self.dense()
        else:
            self.laid = tuple(lines.arranged(values) for lines in self.pattern.lines)

    def with_values(self, values: Float[Array, " entries"]) -> "Packed":
        return Packed(self, values)

    def product(self, vector: Array, axis: int) -> Array:
        if not isinstance(self.laid, tuple):
            return vector @ self.laid if axis else self.laid @ vector
        assert self.pattern is not None
        lines, across = self.pattern.lines[axis], np.append(self._axis(1 - axis), 0)
        table, spilled = self.laid[axis]
        table *= take(vector, across[lines.table])
        return lines.total(table, spilled * take(vector, across[lines.spilled]))


def packed(matrix: Any) -> Any:
    """The matrix, ready for many products."""
    if isinstance(matrix, Triplets) and matrix.pattern is not None:
        return Packed(matrix, matrix.values)
    return matrix
