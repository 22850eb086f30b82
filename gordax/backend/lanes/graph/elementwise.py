"""The rules of elementwise primitives and of reductions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .builder import Graph
from .views import Unsupported, View

Rule = Callable[..., Any]
"""From a graph, a primitive's operands and its parameters by name, to its results."""

_DIRECT = """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil cos cosh div eq erf
erfc exp exp2 expm1 floor ge gt is_finite le lgamma log log1p log2 logistic lt max min mul
ne neg nextafter not or rem shift_left shift_right_arithmetic shift_right_logical sign sin
sinh sqrt square sub tan tanh xor"""
REDUCTIONS = dict(sum="add", prod="mul", max="max", min="min") | {
    name: name for name in ("and", "or", "xor")
}
_ON_BOOLEANS = {"max": "or", "min": "and"}
_HIGHEST_POWER = 4
"""Up to here, a power that is half of an integer is as exact by products and a root."""


def combination(name: str, dtype: np.dtype) -> str:
    return _ON_BOOLEANS.get(name, name) if dtype.kind == "b" else name


def _direct(name: str, graph: Graph, *operands: View, **_: Any) -> View:
    return graph.map(combination(name, operands[0].dtype), *operands)


def integer_power(x: Any, y: int, times: Callable[[Any, Any], Any]) -> Any:
    """`x` to a positive power, by squaring."""
    if y == 1:
        return x
    square = integer_power(times(x, x), y // 2, times)
    return times(x, square) if y % 2 else square


def _integer_pow(graph: Graph, x: View, *, y: int) -> View:
    if y == 0:
        return graph.full(x.shape, 1, x.dtype)
    power = integer_power(x, abs(y), functools.partial(graph.map, "mul"))
    return power if y > 0 else graph.map("div", 1, power)


def _pow(graph: Graph, x: View, exponent: View) -> View:
    y = exponent.literal
    if y is None or not abs(y) <= _HIGHEST_POWER or 2 * y != int(2 * y):
        return graph.map("pow", x, graph.cast(exponent, x.dtype))
    x = x.broadcast(np.broadcast_shapes(x.shape, exponent.shape))
    if y == int(y):
        return _integer_pow(graph, x, y=int(y))
    power = graph.map(
        "mul", graph.map("sqrt", x), _integer_pow(graph, x, y=int(abs(y)))
    )
    return power if y > 0 else graph.map("div", 1, power)


def _multiply_add(graph: Graph, x: View, y: View, z: View, **_: object) -> View:
    return graph.map("add", graph.map("mul", x, y), z)


def _polynomial(graph: Graph, x: View, *coefficients: View, **_: object) -> View:
    """Horner's rule. The coefficients start with the constant term."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(graph, total, x, coefficient)
    return total.broadcast(np.broadcast_shapes(x.shape, total.shape))


def _select_n(graph: Graph, which: View, *cases: View) -> View:
    if which.dtype.kind == "b":
        return graph.map("select", which, cases[-1], cases[0])
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = graph.map("select", graph.map("ge", which, k), case, result)
    return result


def _bitcast(graph: Graph, x: View, *, new_dtype: Any) -> View:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast that changes the width")
    return graph.map("bitcast", x, dtype=new_dtype)


def _round(graph: Graph, x: View, *, rounding_method: Any) -> View:
    return graph.map("round_even" if int(rounding_method) else "round_away", x)


def _reduction(
    name: str, graph: Graph, x: View, *, axes: Sequence[int], **_: Any
) -> View:
    return graph.reduce(combination(name, x.dtype), x, axes)


def _reduce(
    graph: Graph, *operands: View, jaxpr: Any, dimensions: Sequence[int], **_: Any
) -> list[View]:
    """Several reductions at once. They are fused again, so each must stand by itself."""
    count = len(operands) // 2
    results = []
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    made_by = {id(equation.outvars[0]): equation for equation in jaxpr.eqns}
    for k, variable in enumerate(jaxpr.outvars):
        equation = made_by.get(id(variable))
        name = equation.primitive.name if equation else ""
        pair = {id(jaxpr.invars[k]), id(jaxpr.invars[count + k])}
        if name not in REDUCTIONS.values() or set(map(id, equation.invars)) != pair:  # pyright: ignore
            raise Unsupported("a reduction whose operands depend on each other")
        total = _reduction(name, graph, operands[k], axes=dimensions)
        results.append(_direct(name, graph, total, operands[count + k]))
    return results


def _first_extreme(
    name: str, graph: Graph, x: View, *, axes: Sequence[int], index_dtype: Any
) -> View:
    """`argmax` or `argmin`, for which a NaN beats any number."""
    (axis,) = axes
    kept = [k for k in range(x.ndim) if k not in axes]
    best = _reduction(name, graph, x, axes=axes).broadcast(x.shape, kept)
    found = graph.map("or", graph.map("eq", x, best), graph.map("ne", x, x))
    places = graph.iota(x.shape, axis, index_dtype)
    return graph.reduce("min", graph.map("select", found, places, x.shape[axis]), axes)


def _cumulative(name: str, graph: Graph, x: View, *, axis: int, reverse: bool) -> View:
    """The scan of Hillis and Steele (1986), which doubles its reach in each pass."""
    length = x.shape[axis]
    reach = 1
    while reach < length:
        early, late = (x.sliced(axis, start, length - reach) for start in (0, reach))
        done = x.sliced(axis, length - reach if reverse else 0, reach)
        pieces = [done, _direct(name, graph, early, late)]
        x = graph.concatenate(pieces[:: -1 if reverse else 1], axis)
        reach = 2 * reach
    return x


RULES: dict[str, Rule] = {
    "add_any": functools.partial(_direct, "add"),
    "integer_pow": _integer_pow,
    "pow": _pow,
    "fmuladd": _multiply_add,
    "polynomial": _polynomial,
    "rsqrt": lambda graph, x, **_: graph.map("div", 1, graph.map("sqrt", x)),
    "clamp": lambda graph, low, x, high: graph.map(
        "min", graph.map("max", x, low), high
    ),
    "round": _round,
    "one_minus_square": lambda graph, x: graph.map(
        "mul", graph.map("add", 1, x), graph.map("sub", 1, x)
    ),
    "select_n": _select_n,
    "convert_element_type": lambda graph, x, *, new_dtype, **_: graph.cast(
        x, new_dtype
    ),
    "bitcast_convert_type": _bitcast,
    "reduce": _reduce,
}
RULES |= {name: functools.partial(_direct, name) for name in _DIRECT.split()}
RULES |= {
    f"reduce_{k}": functools.partial(_reduction, v) for k, v in REDUCTIONS.items()
}
RULES |= {f"arg{k}": functools.partial(_first_extreme, k) for k in ("max", "min")}
RULES |= {
    f"cum{k}": functools.partial(_cumulative, REDUCTIONS[k])
    for k in ("sum", "prod", "max", "min")
}
# Equinox's reductions over every axis of a `vmap`. Here each member has its own.
RULES |= {
    f"unvmap_{name}": lambda graph, x, rule=rule: graph.reduce(rule, x, range(x.ndim))
    for name, rule in dict(all="and", any="or", max="max").items()
}
