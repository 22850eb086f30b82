"""Exponentials, logarithms and entropies, from the exponential cone."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.scipy.special

from ...cones import Exponential
from ..constraints import Constraint, at_most, inside
from .base import Atom, Curvature, Monotonicity, NewVariables, Values, Vectors, triples


@dataclasses.dataclass(frozen=True)
class Exp(Atom):
    monotonicity = (Monotonicity.INCREASING,)
    is_nonnegative = True

    def value(self, x: Values) -> Values:
        return jnp.exp(x)

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [inside(triples(x, 1, t), Exponential())]


@dataclasses.dataclass(frozen=True)
class Log(Atom):
    curvature = Curvature.CONCAVE
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Values) -> Values:
        return jnp.log(x)

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [inside(triples(t, 1, x), Exponential())]


@dataclasses.dataclass(frozen=True)
class LogSumExp(Atom):
    monotonicity = (Monotonicity.INCREASING,)

    def value(self, x: Vectors) -> Values:
        return jax.nn.logsumexp(x, axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        """`Σ exp(xᵢ − t) ≤ 1`."""
        shares = new(x.shape[1:])
        return [
            inside(triples(x - t[:, None], 1, shares), Exponential()),
            at_most(shares.sum(axis=1), 1),
        ]


@dataclasses.dataclass(frozen=True)
class RelativeEntropy(Atom):
    """`x ln(x/y)`, for `x, y ≥ 0`."""

    monotonicity = (Monotonicity.NONE, Monotonicity.DECREASING)

    def value(self, x: Values, y: Values) -> Values:
        return jax.scipy.special.rel_entr(x, y)

    def graph(
        self, t: Values, x: Values, y: Values, *, new: NewVariables
    ) -> list[Constraint]:
        return [inside(triples(-t, x, y), Exponential())]
