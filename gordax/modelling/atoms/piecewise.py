"""Atoms that are piecewise linear."""

import dataclasses

import jax
import jax.numpy as jnp

from ..constraints import Constraint, at_most, between
from .base import Atom, Monotonicity, NewVariables, Penalised, Values, Vectors


@dataclasses.dataclass(frozen=True)
class Abs(Atom[Values]):
    monotonicity = (Monotonicity.IN_MAGNITUDE,)
    is_nonnegative = True

    def value(self, x: Values) -> Values:
        return jnp.abs(x)

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [at_most(jnp.stack([x, -x], axis=1), t[:, None])]

    def penalised(self, weights: Values, x: Values, *, new: NewVariables) -> Penalised:
        return Penalised(jnp.zeros((), x.dtype), between(0, x, 0, penalty=weights))


@dataclasses.dataclass(frozen=True)
class Maximum(Atom[Vectors]):
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Vectors) -> Values:
        return jnp.max(x, axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        return [at_most(x, t[:, None])]

    def penalised(
        self, weights: Values, x: Vectors, *, new: NewVariables
    ) -> Penalised | None:
        """`max(a, b) = b + max(a − b, 0)`."""
        if x.shape[1] != 2:
            return None
        a, b = x.T
        return Penalised(jnp.sum(weights * b), at_most(a, b, penalty=weights))


@dataclasses.dataclass(frozen=True)
class SumLargest(Atom[Vectors]):
    """The least of `kq + Σ max(xᵢ − q, 0)` over `q` (Rockafellar and Uryasev, 2000)."""

    k: int
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Vectors) -> Values:
        return jax.lax.top_k(x, self.k)[0].sum(axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        threshold = new(())
        excess = new(x.shape[1:])
        return [
            at_most(x - threshold[:, None], excess),
            at_most(0, excess),
            at_most(self.k * threshold + excess.sum(axis=1), t),
        ]

    def penalised(self, weights: Values, x: Vectors, *, new: NewVariables) -> Penalised:
        threshold = new(())
        tail = at_most(x, threshold[:, None], penalty=weights[:, None])
        return Penalised(self.k * jnp.sum(weights * threshold), tail)
