"""Library functions that are convex, though the steps by which they are computed are not."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from ...backend.jaxprs import types_of
from ...unstable import JaxprEqn
from .. import atoms
from ..polynomial import Interpreter, Kind, Term
from ..polynomial.columns import Formula
from ..polynomial.terms import side_by_side
from .exponentials import log_sum_exp
from .groups import applied, is_data, is_nonnegative
from .patterns import Step, arguments_if_matched, pattern_of


class Idioms:
    def __init__(self, reader: Interpreter):
        self._reader = reader
        self._softplus: dict[tuple[int, bool], tuple[Term, Term]] = {}
        """By the `id` of a term, and whether it is negated: that term, and the softplus."""

    def match(self, equation: JaxprEqn, operands: list[Term]) -> Term | None:
        """The result of the equation, if it is the last step of an idiom."""
        columns = self._reader.columns
        kinds = (columns.kinds(term.coefficients.columns) for term in operands)
        if not any((kind >= Kind.ATOM).any() for kind in kinds):
            return None
        (aval,) = types_of(equation.outvars)
        if aval.dtype.kind != "f":
            return None
        for pattern, rule in _table(aval.dtype):
            arguments = arguments_if_matched(self._reader, pattern, equation, operands)
            if arguments is not None:
                return _as_type(rule(self, *arguments), aval.shape, aval.dtype)
        return None

    def huber(self, error: Term, delta: Term) -> Term:
        """The least of `u²/2 + δ|e − u|` over `u`. Both parts are convex, so the rules of
        composition admit it only where it is minimised."""
        columns = self._reader.columns
        if is_nonnegative(columns, error.negated()):
            error = error.negated()
        operands = (
            v.broadcast(error.shape).reshape((error.size,)) for v in (error, delta)
        )
        clipped = Formula(_clipped, tuple(operands))
        inlier = Term(
            np.zeros(error.shape, error.dtype), columns.auxiliary(error.size, clipped)
        )
        # The loss increases with an error that is never negative, which may then be convex.
        has_sign = is_nonnegative(columns, error)

        def loss(error: Array, delta: Array, inlier: Array) -> Array:
            excess = error - inlier
            return inlier**2 / 2 + delta * (
                jnp.maximum(excess, 0) if has_sign else jnp.abs(excess)
            )

        return self._reader.expand(loss, error, delta, inlier)

    def log_add_exp(self, a: Term, b: Term) -> Term:
        if is_data(a, lambda v: v == 0):
            return self._softplus_of(b)
        if is_data(b, lambda v: v == 0):
            return self._softplus_of(a)
        return log_sum_exp(self._reader, side_by_side([a, b]))

    def hypot(self, a: Term, b: Term) -> Term:
        return applied(self._reader, atoms.Norm(), side_by_side([a, b]))

    def x_log_y(self, x: Term, y: Term) -> Term:
        return self._reader.expand(lambda x, y: x * jnp.log(y), x, y)

    def entropy(self, x: Term) -> Term:
        return self._reader.expand(lambda x: -x * jnp.log(x), x)

    def relative_entropy(self, x: Term, y: Term) -> Term:
        if x.varies:
            flat = (x.size,)
            return applied(
                self._reader, atoms.RelativeEntropy(), x.reshape(flat), y.reshape(flat)
            )

        # A cone whose `x` is the number zero would have no interior.
        def entropy(x: Array, y: Array) -> Array:
            return x * jnp.log(jnp.where(x == 0, 1, x)) - x * jnp.log(y)

        return self._reader.expand(entropy, x, y)

    def divergence(self, x: Term, y: Term) -> Term:
        entropy = self.relative_entropy(x, y).reshape(x.shape)
        return self._reader.expand(lambda entropy, x, y: entropy - x + y, entropy, x, y)

    def _softplus_of(self, x: Term) -> Term:
        """`softplus(x) = softplus(−x) + x`. A cross-entropy has both, with weights that are
        often 1 and 0, and so needs only one."""
        reader = self._reader
        root = x
        is_negated = False
        while (source := reader.source(root)) is not None and source.name == "neg":
            (root,) = source.operands
            is_negated = not is_negated
        mirrored = self._softplus.get((id(root), not is_negated))
        if mirrored is not None and reader.columns.is_affine(x.coefficients):
            _, of_negative = mirrored
            return reader.expand(jnp.add, of_negative, x)
        pairs = side_by_side([x, Term(np.zeros(x.shape, x.dtype))])
        result = applied(reader, atoms.LogSumExp(), pairs, is_nonnegative=True).reshape(
            x.shape
        )
        self._softplus[id(root), is_negated] = (root, result)
        return result


@functools.cache
def _table(dtype: np.dtype) -> list[tuple[Step, Callable[..., Term]]]:
    # It takes a while to import, and most models need no idiom.
    import optax

    def huber_loss(error: Array, delta: Array) -> Array:
        return jnp.asarray(optax.huber_loss(error, delta=delta))  # pyright: ignore

    return [
        (pattern_of(huber_loss, 2, dtype), Idioms.huber),
        (pattern_of(jnp.logaddexp, 2, dtype), Idioms.log_add_exp),
        (pattern_of(jnp.hypot, 2, dtype), Idioms.hypot),
        (pattern_of(special.xlogy, 2, dtype), Idioms.x_log_y),
        (pattern_of(special.entr, 1, dtype), Idioms.entropy),
        (pattern_of(special.rel_entr, 2, dtype), Idioms.relative_entropy),
        (pattern_of(special.kl_div, 2, dtype), Idioms.divergence),
    ]


def _clipped(error: Array, delta: Array) -> Array:
    return jnp.clip(error, -delta, delta)


def _as_type(term: Term, shape: tuple[int, ...], dtype: np.dtype) -> Term:
    """A pattern's arguments may be in a shorter type than its result."""
    term = term.reshape(shape)
    return term._replace(constant=term.constant.astype(dtype))
