"""The results of an equation where the variables are zero.

What depends on nothing traced is computed at once, so that indices, masks and the zeros of
constant matrices are known. NumPy does that where it can, since JAX would compile each step.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array
from numpy.typing import DTypeLike

from ...backend.jaxprs import types_of
from ...backend.sharding import typed_like
from ...tracing import at_once_if
from ...unstable import JaxprEqn, bind_equation
from .terms import Mask, Term
from .values import NUMERIC_KINDS, Shape, is_constant


def _iota(*, shape: Shape, dimension: int, **_: object) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[dimension], shape)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA rounds a quotient of integers towards zero."""
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _convert(x: np.ndarray, *, new_dtype: DTypeLike, **_: object) -> np.ndarray:
    """What the caller then casts."""
    return x if np.dtype(new_dtype).kind in "bc" else x.real


def _ignoring_parameters(
    function: Callable[..., np.ndarray],
) -> Callable[..., np.ndarray]:
    return lambda *operands, **_: function(*operands)


_UFUNCS: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "ge": np.greater_equal,
    "gt": np.greater,
    "imag": np.imag,
    "le": np.less_equal,
    "log": np.log,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "real": np.real,
    "rem": np.fmod,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
}
_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    **{name: _ignoring_parameters(ufunc) for name, ufunc in _UFUNCS.items()},
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": lambda x, *, y: x**y,
    "iota": _iota,
    "reduce_sum": lambda x, *, axes, **_: x.sum(axes),
}

_KEEP_ZEROS = "neg convert_element_type real imag conj sqrt square abs div".split()
_SUMS = "add add_any sub complex".split()
_FACTORS = {
    "bcoo_dot_general": (0, 2),
    "conv_general_dilated": (0, 1),
    "cumsum": (0,),
    "dot_general": (0, 1),
    "mul": (0, 1),
    "reduce_sum": (0,),
}
"""The result is zero if any of these operands is."""


def constants(
    equation: JaxprEqn,
    terms: Sequence[Term],
    supports: Sequence[Mask | None] | None = None,
) -> list[Term]:
    """Terms without their linear parts. `supports` are theirs, if the caller knows."""
    name = equation.primitive.name
    values = [term.constant for term in terms]
    types = types_of(equation.outvars)
    is_known = is_constant(*values) and not equation.effects
    if is_known and name in _IN_NUMPY and types[0].dtype.kind in NUMERIC_KINDS:
        result = _IN_NUMPY[name](*values, **equation.params)
        return [Term(np.asarray(result, types[0].dtype))]

    if supports is None:
        supports = [_support(name, terms, aval.shape) for aval in types]
    # An equation with no results is there for its effect.
    if types and all(v is not None and not v.any() for v in supports):
        return [Term(np.zeros(aval.shape, aval.dtype)) for aval in types]
    with at_once_if(is_known):
        results = (
            bind_equation(equation, values) if is_known else evaluated(equation, values)
        )
    return list(map(Term.of, results, types, supports))


def evaluated(equation: JaxprEqn, values: Sequence[ArrayLike]) -> list[Array]:
    """The equation's results, with each operand made to vary as it did when traced."""
    if equation.primitive.name == "pvary":
        return list(map(jnp.asarray, values))
    operands = list(map(typed_like, values, types_of(equation.invars)))
    return bind_equation(equation, operands)


def _support(name: str, terms: Sequence[Term], shape: Shape) -> Mask | None:
    """Where the result may differ from zero, if that is known."""
    factors = [terms[k] for k in _FACTORS.get(name, ())]
    if any(not v.is_plain and not v.nonzero.any() for v in factors):
        return np.zeros(shape, bool)
    if name == "mul" and not all(term.is_plain for term in terms):
        return np.broadcast_to(terms[0].nonzero & terms[1].nonzero, shape)
    if name in _SUMS and not any(term.is_plain for term in terms):
        return np.broadcast_to(terms[0].nonzero | terms[1].nonzero, shape)
    if name in _KEEP_ZEROS and not terms[0].is_plain:
        return np.broadcast_to(terms[0].nonzero, shape)
    return None
