"""What the rules of disciplined convex programming know of a function (Grant, Boyd and Ye,
2006).

An atom is applied to many groups of arguments at once. So each argument has a leading axis,
with one entry for each of the atom's values.
"""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVarTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..constraints import Constraint

Values = Float[Array, " count"]
Vectors = Float[Array, "count width"]
Matrices = Inexact[Array, "count rows columns"]
Arguments = TypeVarTuple("Arguments")
NewVariables = Callable[[tuple[int, ...]], Float[Array, "count *shape"]]
"""Adds variables of this shape for each value."""


class Curvature(enum.IntEnum):
    CONCAVE = -1
    AFFINE = 0
    CONVEX = 1


class Monotonicity(enum.Enum):
    """How an atom changes with one argument."""

    INCREASING = enum.auto()
    DECREASING = enum.auto()
    IN_MAGNITUDE = enum.auto()
    """It increases with the magnitude of each entry."""
    NONE = enum.auto()


class Penalised(NamedTuple):
    """A weighted sum of an atom's values, as a linear cost and a soft constraint."""

    cost: Float[Array, ""]
    constraint: Constraint


@dataclasses.dataclass(frozen=True)
class Atom(abc.ABC, Generic[*Arguments]):
    curvature: ClassVar[Curvature] = Curvature.CONVEX
    monotonicity: ClassVar[tuple[Monotonicity, ...]]
    """For each argument."""
    is_nonnegative: ClassVar[bool] = False
    needs_symmetry: ClassVar[bool] = False
    """Whether its last argument must be a symmetric or Hermitian matrix."""

    @abc.abstractmethod
    def value(self, *arguments: *Arguments) -> Values: ...

    @abc.abstractmethod
    def graph(
        self, t: Values, *arguments: *Arguments, new: NewVariables
    ) -> list[Constraint]:
        """Constraints that say `value ≤ t` if the atom is convex, and `value ≥ t` if it is
        concave. They also hold the arguments inside its domain."""

    def penalised(
        self, weights: Values, *arguments: *Arguments, new: NewVariables
    ) -> Penalised | None:
        """A form for an atom that only the cost reads, if it has one. The Newton system
        eliminates the slack of a soft constraint, where it would have to factor `t`."""
        return None


def triples(x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Float[Array, "*shape 3"]:
    """The slacks of cones of three rows."""
    return jnp.stack(jnp.broadcast_arrays(x, y, z), axis=-1)
