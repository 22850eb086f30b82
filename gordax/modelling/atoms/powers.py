"""Powers and norms, from second-order and power cones."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from ... import cones
from ..constraints import Constraint, at_most, inside
from .base import Atom, Curvature, Monotonicity, NewVariables, Values, Vectors, triples


@dataclasses.dataclass(frozen=True)
class Power(Atom[Values]):
    """`xᵖ`, for `x ≥ 0`."""

    p: float
    is_nonnegative = True

    @property
    def curvature(self) -> Curvature:
        return Curvature.CONCAVE if 0 < self.p < 1 else Curvature.CONVEX

    @property
    def monotonicity(self) -> tuple[Monotonicity]:
        return (Monotonicity.INCREASING if self.p > 0 else Monotonicity.DECREASING,)

    @property
    def is_odd(self) -> bool:
        """Such a power goes on below zero, where it is concave. So its argument must be
        known not to be negative."""
        return self.p > 0 and self.p % 2 == 1

    def value(self, x: Values) -> Values:
        return x**self.p

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        # A symmetric cone, where there is one, is solved faster and more accurately.
        if self.p == 1 / 2:
            return [inside(triples(x, 1 / 2, t), cones.RotatedSecondOrder(3))]
        if self.p == -1:
            return [inside(triples(t, x, math.sqrt(2)), cones.RotatedSecondOrder(3))]
        if self.p < 0:
            return [inside(triples(t, x, 1), cones.Power(1 / (1 - self.p)))]
        if self.p < 1:
            return [inside(triples(x, 1, t), cones.Power(self.p))]
        magnitude = inside(triples(t, 1, x), cones.Power(1 / self.p))
        return [magnitude] if self.is_odd else [magnitude, at_most(0, x)]


@dataclasses.dataclass(frozen=True)
class PowerOfMagnitude(Atom[Values]):
    """`|x|ᵖ`, for `p > 1`."""

    p: float
    monotonicity = (Monotonicity.IN_MAGNITUDE,)
    is_nonnegative = True

    def value(self, x: Values) -> Values:
        return jnp.abs(x) ** self.p

    def graph(self, t: Values, x: Values, *, new: NewVariables) -> list[Constraint]:
        return [inside(triples(t, 1, x), cones.Power(1 / self.p))]


@dataclasses.dataclass(frozen=True)
class Norm(Atom[Vectors]):
    monotonicity = (Monotonicity.IN_MAGNITUDE,)
    is_nonnegative = True

    def value(self, x: Vectors) -> Values:
        return jnp.linalg.norm(x, axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        return [inside(jnp.column_stack([t, x]), cones.SecondOrder(x.shape[1] + 1))]


@dataclasses.dataclass(frozen=True)
class PNorm(Atom[Vectors]):
    """`(Σ|xᵢ|ᵖ)^(1/p)`, for `p > 1`."""

    p: float
    monotonicity = (Monotonicity.IN_MAGNITUDE,)
    is_nonnegative = True

    def value(self, x: Vectors) -> Values:
        return jnp.linalg.norm(x, self.p, axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        """Each `|xᵢ|ᵖ / tᵖ⁻¹` is a share of `t`."""
        shares = new(x.shape[1:])
        return [
            inside(triples(shares, t[:, None], x), cones.Power(1 / self.p)),
            at_most(shares.sum(axis=1), t),
        ]


@dataclasses.dataclass(frozen=True)
class QuadOverLin(Atom[Vectors, Values]):
    """`‖x‖² / y`, for `y > 0`."""

    monotonicity = (Monotonicity.IN_MAGNITUDE, Monotonicity.DECREASING)
    is_nonnegative = True

    def value(self, x: Vectors, y: Values) -> Values:
        return jnp.sum(x**2, axis=1) / y

    def graph(
        self, t: Values, x: Vectors, y: Values, *, new: NewVariables
    ) -> list[Constraint]:
        slack = jnp.column_stack([t, y / 2, x])
        return [inside(slack, cones.RotatedSecondOrder(slack.shape[1]))]


@dataclasses.dataclass(frozen=True)
class GeometricMean(Atom[Vectors]):
    """`Π xᵢ^wᵢ`, for `x ≥ 0` and positive weights that add up to 1."""

    weights: tuple[float, ...]
    curvature = Curvature.CONCAVE
    monotonicity = (Monotonicity.INCREASING,)
    is_nonnegative = True

    def value(self, x: Vectors) -> Values:
        return jnp.prod(x ** np.array([self.weights], x.dtype), axis=1)

    def graph(self, t: Values, x: Vectors, *, new: NewVariables) -> list[Constraint]:
        if len(set(self.weights)) == 1:
            return [inside(jnp.column_stack([t, x]), cones.GeometricMean(x.shape[1]))]
        cone = cones.GeneralisedPower(np.array(self.weights), 1)
        return [inside(jnp.column_stack([x, t]), cone)]
