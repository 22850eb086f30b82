"""A definite matrix, bordered by equalities."""

import equinox as eqx
from jaxtyping import Array, Float

from .. import tuning
from ..backend import inner_products
from ..trees import Scalar
from .definite import Definite, Vector

Equalities = Float[Array, " p"]
Border = Float[Array, "p n"]


class Saddle(eqx.Module):
    """The system `M dx + Aᵀdy = f`, `A dx − shift · dy = g`, by a factor of `A M⁻¹ Aᵀ`."""

    inner: Definite
    """The factor of `M`."""
    lifted: Border
    """`begin` of each row of `A`."""
    lowered: Border
    """`A` after `finish`."""
    outer: Definite

    def __init__(
        self, inner: Definite, A: Border, unit: Scalar, delta: Equalities | None
    ):
        """`unit` is the relative rounding error, and `delta` adds to the shift for it."""
        self.inner, self.lifted = inner, inner.begin_each(A)
        self.lowered = self.lifted if inner.halved else A
        schur = inner_products(self.lifted, self.lowered)
        relative = tuning.DEPENDENT * unit
        self.outer = Definite(inner.solver, schur, relative, unit**2, delta)

    def solve(self, f: Vector, g: Equalities) -> tuple[Vector, Equalities]:
        u = self.inner.begin(f)
        dy = self.outer.solve(self.lowered @ u - g)
        return self.inner.finish(u - dy @ self.lifted), dy
