"""Between the entries of a symmetric matrix and the rows of its `svec`."""

import math

import numpy as np

from ..shapes import Indices
from .model import Vector


def to_svec(i: Indices, j: Indices, values: Vector) -> tuple[Indices, Vector]:
    """The rows and values in `svec` of entries from either triangle."""
    low = np.minimum(i, j)
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + low, np.where(i == j, values, values * math.sqrt(2))


def from_svec(rows: Indices, values: Vector) -> tuple[Indices, Indices, Vector]:
    """The entries `(i, j, value)` with `i ≤ j` that rows of `svec` stand for."""
    j = ((np.sqrt(8 * rows + 1) - 1) // 2).astype(int)
    i = rows - j * (j + 1) // 2
    return i, j, np.where(i == j, values, values / math.sqrt(2))
