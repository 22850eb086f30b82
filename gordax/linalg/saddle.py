"""A definite matrix, bordered by equalities."""

import equinox as eqx
from jaxtyping import Array, Float

from .. import tuning
from ..backend import inner_products
from ..trees import Scalar
from .definite import Definite


class Saddle(eqx.Module):
    """The system `M dx + Aᵀdy = f`, `A dx − shift · dy = g`, by a factor of `A M⁻¹ Aᵀ`."""

    inner: Definite
    """The factor of `M`."""
    lifted: Float[Array, "p n"]
    """`begin` of each row of `A`."""
    lowered: Float[Array, "p n"]
    """`A` after `finish`."""
    outer: Definite

    def __init__(
        self,
        inner: Definite,
        A: Float[Array, "p n"],
        unit: Scalar,
        delta: Float[Array, " p"] | None,
    ):
        """`unit` is the relative rounding error, and `delta` adds to the shift for it."""
        self.inner, self.lifted = inner, inner.begin_each(A)
        self.lowered = self.lifted if inner.halved else A
        schur = inner_products(self.lifted, self.lowered)
        self.outer = Definite(
            inner.solver, schur, tuning.DEPENDENT * unit, unit**2, delta
        )

    def solve(
        self, f: Float[Array, " n"], g: Float[Array, " p"]
    ) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
        u = self.inner.begin(f)
        dy = self.outer.solve(self.lowered @ u - g)
        return self.inner.finish(u - dy @ self.lifted), dy
