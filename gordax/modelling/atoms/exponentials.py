"""Exponentials, logarithms and entropies, from the exponential cone."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.scipy.special

from ...cones import Exponential
from ..constraints import Constraint, inside
from .base import Atom, Curvature, Monotonicity, NewVariables, Values, Vectors, triples


@dataclasses.dataclass(frozen=True)
class Exp(Atom[Values]):
    monotonicity = (Monotonicity.INCREASING,)
    is_nonnegative = True

    def value(self, x: Values) -> Values:
        return jnp.exp(x)

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [inside(triples(x, 1, t), Exponential())]


@dataclasses.dataclass(frozen=True)
class Log(Atom[Values]):
    curvature = Curvature.CONCAVE
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Values) -> Values:
        return jnp.log(x)

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [inside(triples(t, 1, x), Exponential())]


@dataclasses.dataclass(frozen=True)
class LogSumExp(Atom[Vectors]):
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Vectors) -> Values:
        return jax.nn.logsumexp(x, axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        """Each `exp(xᵢ − t)` is at most its share of 1."""
        shares = new((x.shape[1] - 1,))
        shares = jnp.column_stack([shares, 1 - shares.sum(axis=1)])
        return [inside(triples(x - t[:, None], 1, shares), Exponential())]


@dataclasses.dataclass(frozen=True)
class RelativeEntropy(Atom[Values, Values]):
    """`x ln(x/y)`, for `x, y ≥ 0`."""

    monotonicity = (Monotonicity.NONE, Monotonicity.DECREASING)

    def value(self, x: Values, y: Values) -> Values:
        return jax.scipy.special.rel_entr(x, y)

    def graph(
        self, t: Values, x: Values, y: Values, *, new: NewVariables
    ) -> list[Constraint]:
        return [inside(triples(-t, x, y), Exponential())]
