"""Points and residuals, each as one vector, so that an update or a sum is one kernel."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from ..backend import concatenated
from ..shapes import Rows
from ..trees import with_fields

Equations = Float[Array, " equations"]
"""An entry for each column, each equality and each cone row, in that order."""


class Layout(NamedTuple):
    """The numbers of columns, equalities and cone rows."""

    n: int
    p: int
    m: int

    @property
    def lead(self) -> int:
        """The entries before the cone rows."""
        return self.n + self.p

    @property
    def is_column(self) -> Bool[np.ndarray, " equations"]:
        return np.arange(sum(self)) < self.n

    def columns(self, vector: Equations) -> Float[Array, " n"]:
        return _part(vector, 0, self.n)

    def equalities(self, vector: Equations) -> Float[Array, " p"]:
        return _part(vector, self.n, self.p)

    def rows(self, vector: Equations) -> Rows:
        return _part(vector, self.lead, self.m)

    def on_columns(self, columns: Float[Array, " n"]) -> Equations:
        return _padded(columns, 0, self.p + self.m, 0)

    def on_equalities(self, equalities: Float[Array, " p"]) -> Equations:
        return _padded(equalities, self.n, self.m, 0)

    def on_rows(
        self, rows: Shaped[Array, " rows"], fill: float = 0
    ) -> Shaped[Array, " equations"]:
        return _padded(rows, self.lead, 0, fill)


def joined(columns: Array, equalities: Array, rows: Array) -> Equations:
    return concatenated(columns, equalities, rows)


def _part(vector: Array, start: int, size: int) -> Array:
    if size == 0:  # XLA miscompiles the empty slices of a join.
        return jnp.zeros((*vector.shape[:-1], 0), vector.dtype)
    return lax.slice_in_dim(vector, start, start + size, axis=-1)


def _padded(part: Array, before: int, after: int, fill: float) -> Array:
    if part.size == 0:
        return jnp.full(before + after, fill, part.dtype)
    return lax.pad(part, np.array(fill, part.dtype), [(before, after, 0)])


class Point(eqx.Module):
    """An iterate, a direction, or the right-hand side of a Newton system."""

    vector: Equations
    """`x`, `y` and `z`."""
    slacks: Equations
    """`s`, with zeros in front so that it lines up with `vector`."""
    layout: Layout = eqx.field(static=True)

    def __init__(self, x: Array, y: Array, z: Array, s: Array):
        self.layout = Layout(x.size, y.size, z.size)
        self.vector = joined(x, y, z)
        self.slacks = self.layout.on_rows(s)

    def holding(self, vector: Equations, slacks: Equations) -> "Point":
        """Another point of the same layout."""
        return with_fields(self, vector=vector, slacks=slacks)

    def replace(self, **parts: Array) -> "Point":
        present = {"x": self.x, "y": self.y, "z": self.z, "s": self.s}
        return Point(**(present | parts))

    @property
    def x(self) -> Float[Array, " n"]:
        return self.layout.columns(self.vector)

    @property
    def y(self) -> Float[Array, " p"]:
        return self.layout.equalities(self.vector)

    @property
    def z(self) -> Rows:
        return self.layout.rows(self.vector)

    @property
    def s(self) -> Rows:
        return self.layout.rows(self.slacks)


class Residual(eqx.Module):
    """How far a point is from the three linear equations."""

    vector: Equations
    Px: Float[Array, " n"]
    layout: Layout = eqx.field(static=True)

    @property
    def dual(self) -> Float[Array, " n"]:
        """`Px + c + Aᵀy + Gᵀz`."""
        return self.layout.columns(self.vector)

    @property
    def equality(self) -> Float[Array, " p"]:
        """`Ax − b`."""
        return self.layout.equalities(self.vector)

    @property
    def cone(self) -> Rows:
        """`Gx + s − h`."""
        return self.layout.rows(self.vector)
