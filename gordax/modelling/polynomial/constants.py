"""The results of an equation where the variables are zero.

What depends on nothing traced is computed at once, so that indices, masks and the zeros of
constant matrices are known. NumPy does that where it can, since JAX would compile each step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backend.sharding import typed_like
from ...trees import at_once_if
from ...unstable import JaxprEqn
from .terms import Mask, Term
from .values import is_constant


def _iota(*, shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[dimension], shape)


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_UFUNCS = dict(
    add_any="add", sub="subtract", mul="multiply", neg="negative", rem="fmod"
)
_UFUNCS |= dict(max="maximum", min="minimum", lt="less", le="less_equal", eq="equal")
_UFUNCS |= dict(gt="greater", ge="greater_equal", ne="not_equal", pow="power")
_UFUNCS |= {"and": "bitwise_and", "or": "bitwise_or", "not": "invert"}
_UFUNCS |= {v: v for v in "add abs sqrt square sin cos tanh exp log real imag".split()}

_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, ufunc)) for name, ufunc in _UFUNCS.items()},
    "div": lambda a, b: a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b,
    "iota": _iota,
    "integer_pow": lambda x, *, y: x**y,
    "reduce_sum": lambda x, *, axes, **_: x.sum(axes),
    "convert_element_type": lambda x, *, new_dtype, **_: (
        x if np.dtype(new_dtype).kind in "bc" else x.real
    ),
}

_KEEP_ZEROS = "neg convert_element_type real imag conj sqrt square abs div".split()
_SUMS = "add add_any sub complex".split()
_ZERO_IF_ANY = dict(dot_general=(0, 1), conv_general_dilated=(0, 1), mul=(0, 1))
_ZERO_IF_ANY |= dict(reduce_sum=(0,), cumsum=(0,), bcoo_dot_general=(0, 2))
_CALLS = frozenset(
    """jit closed_call core_call custom_jvp_call custom_vjp_call custom_vmap_call checkpoint
    remat remat2""".split()
)


def callee_of(equation: JaxprEqn) -> Any:
    """The jaxpr that the equation calls with its operands, or `None`."""
    if equation.primitive.name not in _CALLS:
        return None
    given = equation.params
    return next(given[k] for k in ("jaxpr", "call_jaxpr", "call") if k in given)


def constants(
    equation: JaxprEqn, terms: Sequence[Term], supports: Sequence[Any] | None = None
) -> list[Term]:
    """Terms without their linear parts. `supports` are theirs, if the caller knows."""
    name = equation.primitive.name
    values = [term.constant for term in terms]
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    is_known = is_constant(*values) and not equation.effects
    if is_known and name in _NUMPY and avals[0].dtype.kind in "biufc":
        found = _NUMPY[name](*values, **equation.params)
        return [Term(np.asarray(found, avals[0].dtype))]
    if supports is None:
        supports = [_support(name, terms, aval.shape) for aval in avals]
    results: Any = [None] * len(avals)
    if not avals or any(v is None or v.any() for v in supports):
        with at_once_if(is_known):
            results = bound(equation, values, typed=not is_known)
    return list(map(Term.of, results, avals, supports))


def bound(equation: JaxprEqn, values: Sequence[Any], typed: bool = True) -> list[Any]:
    """The equation's results for these operands."""
    primitive = equation.primitive
    given = equation.params
    # Before JAX 0.10, the functions among the parameters came apart.
    found: Any = primitive.get_bind_params(given)
    functions, given = found if isinstance(found, tuple) else ((), found)
    if typed:
        values = list(map(typed_like, values, (v.aval for v in equation.invars)))
    with equation.ctx.manager:
        results = primitive.bind(*functions, *values, **given)
    return results if primitive.multiple_results else [results]


def _support(name: str, terms: Sequence[Term], shape: tuple[int, ...]) -> Mask | None:
    """Where the result may differ from zero, if that is known."""
    factors = [terms[k] for k in _ZERO_IF_ANY.get(name, ())]
    if any(not v.is_plain and not v.nonzero.any() for v in factors):
        return np.zeros(shape, bool)
    if name == "mul" and not all(term.is_plain for term in terms):
        return np.broadcast_to(terms[0].nonzero & terms[1].nonzero, shape)
    if name in _SUMS and not any(term.is_plain for term in terms):
        return np.broadcast_to(terms[0].nonzero | terms[1].nonzero, shape)
    if name in _KEEP_ZEROS and not terms[0].is_plain:
        return np.broadcast_to(terms[0].nonzero, shape)
    return None
