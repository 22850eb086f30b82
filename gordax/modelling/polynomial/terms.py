"""A value of a jaxpr, as a constant plus a sparse matrix times the columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from ...shapes import Indices
from ...unstable import JaxprEqn, ShapedArray, constant_of
from .coefficients import Coefficients
from .values import NUMERIC_KINDS, Value, is_constant, joined, module_of, taken

Mask = Bool[np.ndarray, "..."]


class Origin(NamedTuple):
    """How a term was computed from one other, with the help of data alone."""

    parent: "Term"
    equation: JaxprEqn
    operands: Sequence["Term"]
    position: int
    """The term's among the equation's results."""


class Depth(NamedTuple):
    products: int = 0
    """How often a sum was multiplied by data on the way to a term."""
    is_sum: bool = False
    """Whether a sum was taken since."""


class Term(NamedTuple):
    constant: Value
    """The value where the columns are zero."""
    linear: Coefficients | None = None
    """`None` if it was not computed from the variables."""
    support: Mask | None = None
    """Where a traced constant may differ from zero, if that is known."""
    origin: Origin | None = None
    depth: Depth = Depth()

    @staticmethod
    def of(
        value: ArrayLike, aval: ShapedArray | Value, support: Mask | None = None
    ) -> "Term":
        """Without variables. It is held in NumPy wherever its value is known."""
        # Only a literal can be a Python number, and its value is known.
        array = cast(Value, value)
        if not isinstance(aval.dtype, np.dtype) or aval.dtype.kind not in NUMERIC_KINDS:
            return Term(array)
        if support is not None and not support.any():
            return Term(np.zeros(aval.shape, aval.dtype))
        known = constant_of(value)
        if known is None:
            return Term(array, support=support)
        return Term(known.astype(aval.dtype, copy=False))

    @staticmethod
    def of_value(value: Value) -> "Term":
        return Term.of(value, value)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.constant.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.constant.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> Indices:
        """The number of each entry's row."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients.empty(self.size) if self.linear is None else self.linear

    @property
    def varies(self) -> bool:
        """Whether any entry depends on the variables."""
        return self.linear is not None and self.linear.size > 0

    @property
    def varying(self) -> Mask:
        return self.coefficients.counts.reshape(self.shape) > 0

    @property
    def is_mixed(self) -> bool:
        """Whether some entry depends on several columns."""
        return self.linear is not None and self.linear.counts.max(initial=0) > 1

    @property
    def nonzero(self) -> Mask:
        """Where the constant may differ from zero."""
        if is_constant(self.constant):
            return np.asarray(self.constant != 0)
        return np.ones(self.shape, bool) if self.support is None else self.support

    @property
    def is_plain(self) -> bool:
        """Whether it is traced data, of which nothing is known."""
        is_opaque = self.linear is None and self.support is None
        return is_opaque and not is_constant(self.constant)

    def broadcast(self, shape: tuple[int, ...]) -> "Term":
        if self.shape == shape:
            return self
        linear = self.linear and self.linear.take(np.broadcast_to(self.places, shape))
        support = None if self.support is None else np.broadcast_to(self.support, shape)
        constant = module_of(self.constant).broadcast_to(self.constant, shape)
        return Term(constant, linear, support)

    def take(self, places: Indices) -> "Term":
        """The entries at these places of the flattened term, in the shape of the places."""
        places = np.asarray(places)
        constant = taken(self.constant, places.ravel()).reshape(places.shape)
        linear = self.linear and self.linear.take(places)
        support = (
            None if self.support is None else np.asarray(self.support.ravel()[places])
        )
        return Term.of(constant, constant, support)._replace(linear=linear)

    def reshape(self, shape: tuple[int, ...]) -> "Term":
        support = None if self.support is None else self.support.reshape(shape)
        return Term(self.constant.reshape(shape), self.linear, support)

    def negated(self) -> "Term":
        constant = module_of(self.constant).asarray(-self.constant)
        return Term(constant, self.linear and -self.linear, self.support)


def concatenated(terms: Sequence[Term]) -> Term:
    """The entries of all, end to end, in the type of the first."""
    constant = joined([term.constant for term in terms]).astype(terms[0].dtype)
    support = np.concatenate([term.nonzero.ravel() for term in terms])
    linear = Coefficients.stacked([term.coefficients for term in terms])
    return Term.of(constant, constant, support)._replace(linear=linear)


def side_by_side(terms: Sequence[Term]) -> Term:
    """Terms of one shape, each flattened into a column."""
    places = np.arange(len(terms) * terms[0].size).reshape(len(terms), -1)
    return concatenated(terms).take(places.T)


def pooled(terms: Sequence[Term]) -> tuple[Coefficients, list[Indices]]:
    """The rows of all the terms, and for each term the numbers of its own."""
    starts = np.cumsum([0, *(term.size for term in terms)])
    places = [np.asarray(term.places + starts[k]) for k, term in enumerate(terms)]
    return Coefficients.stacked([term.coefficients for term in terms]), places
