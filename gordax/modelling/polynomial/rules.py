"""The coefficients of an equation's result, from the terms of its operands.

A rule returns `None` where the result is no polynomial, or it does not know the case.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import GatherScatterMode, ScatterDimensionNumbers
from jax.typing import DTypeLike
from jaxtyping import Array

from ...backend.flat import merged
from ...backend.jaxprs import types_of
from ...shapes import Indices
from ...tracing import at_once_if
from ...unstable import JaxprEqn
from . import moves
from .coefficients import Coefficients, require_room
from .columns import Columns
from .constants import evaluated
from .products import PRODUCTS, elementwise, multiplied
from .terms import Term
from .values import Value, is_constant, module_of

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex
    conj convert_element_type cos cosh div eq erf exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem
    round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)
"""Each entry of their result depends on that entry of the operands alone."""

_LINEAR_IN = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter-add": (0, 2),
    "scatter-sub": (0, 2),
    "fft": (0,),
    "triangular_solve": (1,),
    "tridiagonal_solve": (3,),
    "bcsr_dot_general": (3,),
}


def coefficients(
    columns: Columns, equation: JaxprEqn, terms: Sequence[Term]
) -> list[Coefficients]:
    name = equation.primitive.name
    types = types_of(equation.outvars)
    if name in ELEMENTWISE:
        terms = [term.broadcast(types[0].shape) for term in terms]
    result = _by_rule(columns, equation, terms)
    if result is not None:
        return [result]
    if name in ELEMENTWISE:
        varying = functools.reduce(operator.or_, (term.varying for term in terms))
        return [columns.opaque(np.asarray(varying))]
    varies = any(term.varies for term in terms)
    dense = _by_columns(equation, terms) if varies else None
    return dense or [columns.opaque(np.full(aval.shape, varies)) for aval in types]


def _by_rule(
    columns: Columns, equation: JaxprEqn, terms: Sequence[Term]
) -> Coefficients | None:
    name = equation.primitive.name
    if name in _RULES:
        return _RULES[name](*terms, **equation.params)
    if name == "mul":
        return elementwise(columns, *terms)
    if name in ("square", "integer_pow", "pow"):
        return _power(columns, terms[0], exponent(equation, terms))
    if name in PRODUCTS and (triples := PRODUCTS[name](*terms, **equation.params)):
        size = types_of(equation.outvars)[0].size
        return multiplied(columns, terms[0], terms[-1], triples, size)
    return None


def exponent(equation: JaxprEqn, terms: Sequence[Term]) -> float | None:
    """That of a power, if it is one known number."""
    name = equation.primitive.name
    if name == "square":
        return 2
    if name == "integer_pow":
        return equation.params["y"]
    if name != "pow" or terms[1].varies or not is_constant(terms[1].constant):
        return None
    values = np.unique(terms[1].constant)
    return values[0] if values.size == 1 else None


def selected(which: Term, *cases: Term) -> Coefficients | None:
    """Of the case that data choose. Its pattern is that of all the cases."""
    if which.varies:
        return None
    total = Coefficients.empty(cases[0].size)
    for k, case in enumerate(cases):
        if case.linear is not None:
            chosen = which.broadcast(case.shape).constant.astype(np.int32) == k
            total += case.linear.mapped(
                lambda v, kept: module_of(v, kept).where(kept != 0, v, 0.0), chosen
            )
    return total


def _power(columns: Columns, base: Term, power: float | None) -> Coefficients | None:
    if power == 0:
        return Coefficients.empty(base.size)
    if power == 1:
        return base.linear
    if power == 2:
        return elementwise(columns, base, base)
    return None


def _sums(x: Term, rows: Indices, places: Indices, size: int) -> Coefficients:
    """Add the entries of `x` at these places into these rows. Either may be −1 for none."""
    rows, places = (v.ravel() for v in np.broadcast_arrays(rows, places))
    used = (rows >= 0) & (places >= 0)
    matrix = Coefficients.of(rows[used], places[used], np.ones(used.sum(), int), size)
    return matrix @ x.coefficients


def _reduce_sum(x: Term, *, axes: Sequence[int], **_: object) -> Coefficients:
    shape = [1 if k in axes else size for k, size in enumerate(x.shape)]
    rows = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return _sums(x, rows, x.places, rows.size)


def _cumsum(x: Term, *, axis: int, reverse: bool) -> Coefficients:
    require_room(x.size * x.shape[axis] // 2)
    later, earlier = (np.triu_indices if reverse else np.tril_indices)(x.shape[axis])
    return _sums(x, x.places.take(later, axis), x.places.take(earlier, axis), x.size)


def _window_sum(
    x: Term,
    *,
    window_dimensions: Sequence[int],
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    base_dilation: Sequence[int],
    window_dilation: Sequence[int],
    **_: object,
) -> Coefficients:
    places = moves.windows(
        x.places,
        window_dimensions,
        window_strides,
        padding,
        base_dilation,
        window_dilation,
    )
    rows = np.arange(np.prod(places.shape[:-1])).reshape(*places.shape[:-1], 1)
    return _sums(x, rows, places, rows.size)


def _scatter_add(
    sign: int,
    x: Term,
    indices: Term,
    updates: Term,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    **_: object,
) -> Coefficients | None:
    if indices.varies or not is_constant(indices.constant):
        return None
    rows = moves.scatter_targets(
        x.places, np.asarray(indices.constant), updates.places, dimension_numbers, mode
    )
    added = _sums(updates, rows, updates.places, x.size)
    return x.coefficients + (added if sign > 0 else -added)


def _converted(x: Term, *, new_dtype: DTypeLike, **_: object) -> Coefficients | None:
    if not jnp.issubdtype(new_dtype, jnp.inexact):
        return None
    is_complex = jnp.issubdtype(new_dtype, jnp.complexfloating)
    return x.coefficients if is_complex else x.coefficients.real()


def _frozen(x: Term) -> Coefficients:
    """It changes no value. JAX adds one of its own where it vmaps a `cond`."""
    return x.coefficients.mapped(
        lambda v: 1.0 * v if is_constant(v) else jax.lax.stop_gradient(v)
    )


def _divided(x: Term, by: Term) -> Coefficients | None:
    return None if by.varies else x.coefficients.mapped(operator.truediv, by.constant)


_RULES: dict[str, Callable[..., Coefficients | None]] = {
    "add": lambda a, b: a.coefficients + b.coefficients,
    "add_any": lambda a, b: a.coefficients + b.coefficients,
    "sub": lambda a, b: a.coefficients - b.coefficients,
    "neg": lambda x: -x.coefficients,
    "div": _divided,
    "stop_gradient": _frozen,
    "convert_element_type": _converted,
    "real": lambda x: x.coefficients.real(),
    "imag": lambda x: x.coefficients.imag(),
    "conj": lambda x, **_: x.coefficients.conj(),
    "complex": lambda a, b: a.coefficients + b.coefficients.mapped(lambda v: 1j * v),
    "select_n": selected,
    "reduce_sum": _reduce_sum,
    "cumsum": _cumsum,
    "reduce_window_sum": _window_sum,
    "scatter-add": functools.partial(_scatter_add, 1),
    "scatter-sub": functools.partial(_scatter_add, -1),
}


def _linear_operands(equation: JaxprEqn, terms: Sequence[Term]) -> Sequence[int]:
    """Operands in which the equation is linear, with the others held."""
    name = equation.primitive.name
    if name == "custom_linear_solve":
        return range(sum(equation.params["const_lengths"]), len(terms))
    if name == "scatter" and equation.params["update_jaxpr"] is None:
        return 0, 2
    if name in PRODUCTS or name == "scatter-mul":
        is_last = terms[-1].varies and name != "scatter-mul"
        return (len(terms) - 1 if is_last else 0,)
    return _LINEAR_IN.get(name, ())


def _by_columns(equation: JaxprEqn, terms: Sequence[Term]) -> list[Coefficients] | None:
    """Apply a linear primitive to each column, as a dense array.

    This is for those whose results are dense in general, such as a solve or a traced index.
    """
    linear = _linear_operands(equation, terms)
    is_linear = [k in linear for k in range(len(terms))]
    held = [term for k, term in enumerate(terms) if k not in linear]
    if any(term.varies for term in held):
        return None
    used = np.unique(np.concatenate([terms[k].coefficients.columns for k in linear]))
    require_room(used.size * sum(aval.size for aval in types_of(equation.outvars)))
    if equation.primitive.name == "gather":
        # Its fill value is a constant of the result, and no part of any coefficient.
        equation = equation.replace(params={**equation.params, "fill_value": 0})
    constants = [term.constant for term in held]

    def image(*operands: Value) -> list[Array]:
        return evaluated(equation, merged(operands, constants, is_linear))

    stacks = [_as_stack_of_columns(terms[k], used) for k in linear]
    with at_once_if(is_constant(*stacks, *constants)):
        results = jax.vmap(image)(*stacks)
    return [_from_stack_of_columns(result, used) for result in results]


def _as_stack_of_columns(term: Term, columns: Indices) -> Value:
    block = term.coefficients.dense(np.arange(term.size), columns)
    return block.T.reshape(columns.size, *term.shape).astype(term.constant.dtype)


def _from_stack_of_columns(stack: Array, columns: Indices) -> Coefficients:
    height = stack.size // columns.size
    values = Term.of_value(stack).constant.reshape(columns.size, height).T.ravel()
    rows = np.arange(height).repeat(columns.size)
    return Coefficients.of(rows, np.tile(columns, height), values, height)
