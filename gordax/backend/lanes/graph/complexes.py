"""Complex arithmetic, as operations on real and imaginary parts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import algebra, elementwise, indexing, moves
from .builder import Graph
from .elementwise import Rule
from .views import Pair, Value, View

_REAL_RULES = elementwise.RULES | moves.RULES | indexing.RULES | algebra.RULES
_LINEAR = """add add_any sub neg select_n reduce_sum cumsum gather dynamic_slice
dynamic_update_slice scatter scatter-add scatter_add"""


def _paired(graph: Graph, x: Value) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, graph.full(x.shape, 0, x.dtype))


def _linear(name: str, graph: Graph, *operands: Value, **parameters: Any) -> Any:
    def part(k: int) -> Any:
        own = dict(parameters)
        if own.get("fill_value") is not None:
            own["fill_value"] = (np.real, np.imag)[k](own["fill_value"])
        parts = (x[k] if isinstance(x, Pair) else x for x in operands)
        return _REAL_RULES[name](graph, *parts, **own)

    real = part(0)
    imag = part(1)
    return Pair(real, imag) if isinstance(real, View) else list(map(Pair, real, imag))


def _bilinear(
    graph: Graph, a: Value, b: Value, times: Callable[[View, View], View]
) -> Pair:
    (p, q) = _paired(graph, a)
    (r, s) = _paired(graph, b)
    real = graph.map("sub", times(p, r), times(q, s))
    return Pair(real, graph.map("add", times(p, s), times(q, r)))


def _mul(graph: Graph, a: Value, b: Value, **_: Any) -> Pair:
    return _bilinear(graph, a, b, functools.partial(graph.map, "mul"))


def _dot_general(
    graph: Graph, a: Value, b: Value, *, dimension_numbers: Any, **_: Any
) -> Pair:
    rule = _REAL_RULES["dot_general"]
    times = functools.partial(rule, graph, dimension_numbers=dimension_numbers)
    return _bilinear(graph, a, b, times)


def _normalised(graph: Graph, x: Pair) -> tuple[Pair, View, View]:
    """`x` over its larger part, so that no square overflows; that part; and `|x|²` then."""
    size = graph.map("max", *(graph.map("abs", part) for part in x))
    usable = graph.map("and", graph.map("gt", size, 0), graph.map("is_finite", size))
    size = graph.map("select", usable, size, 1)
    x = Pair(*(graph.map("div", part, size) for part in x))
    return x, size, graph.map("add", *(graph.map("square", part) for part in x))


def _abs(graph: Graph, x: Pair) -> View:
    _, size, square = _normalised(graph, x)
    return graph.map("mul", size, graph.map("sqrt", square))


def _conj(graph: Graph, x: Value, **_: Any) -> Pair:
    real, imag = _paired(graph, x)
    return Pair(real, graph.map("neg", imag))


def _div(graph: Graph, a: Value, b: Pair) -> Pair:
    if b.imag.literal == 0:
        return Pair(*(graph.map("div", part, b.real) for part in _paired(graph, a)))
    b, size, square = _normalised(graph, b)
    divisor = graph.map("mul", size, square)
    return Pair(
        *(graph.map("div", part, divisor) for part in _mul(graph, a, _conj(graph, b)))
    )


def _integer_pow(graph: Graph, x: Pair, *, y: int) -> Pair:
    one = _paired(graph, graph.full(x.shape, 1, x.real.dtype))
    if y == 0:
        return one
    power = elementwise.integer_power(x, abs(y), functools.partial(_mul, graph))
    return power if y > 0 else _div(graph, one, power)


def _log(graph: Graph, x: Pair, **_: Any) -> Pair:
    return Pair(graph.map("log", _abs(graph, x)), graph.map("atan2", x.imag, x.real))


def _convert(graph: Graph, x: Value, *, new_dtype: Any, **_: Any) -> Value:
    if np.dtype(new_dtype).kind == "c":
        return Pair(
            *(graph.cast(v, np.finfo(new_dtype).dtype) for v in _paired(graph, x))
        )
    parts = [graph.cast(part, new_dtype) for part in _paired(graph, x)]
    return graph.map("or", *parts) if np.dtype(new_dtype).kind == "b" else parts[0]


def _compared(name: str, joint: str, graph: Graph, a: Pair, b: Pair) -> View:
    return graph.map(
        joint, *(graph.map(name, *pair) for pair in zip(a, b, strict=True))
    )


def _complex(graph: Graph, real: View, imag: View) -> Pair:
    shape = np.broadcast_shapes(real.shape, imag.shape)
    return Pair(real.broadcast(shape), imag.broadcast(shape))


RULES: dict[str, Rule] = algebra.FACTORISATIONS | {
    "complex": _complex,
    "real": lambda _, x: x.real,
    "imag": lambda _, x: x.imag,
    "conj": _conj,
    "abs": _abs,
    "mul": _mul,
    "square": lambda graph, x: _mul(graph, x, x),
    "div": _div,
    "integer_pow": _integer_pow,
    "log": _log,
    "dot_general": _dot_general,
    "convert_element_type": _convert,
    "eq": functools.partial(_compared, "eq", "and"),
    "ne": functools.partial(_compared, "ne", "or"),
}
RULES |= {
    name: functools.partial(_linear, name)
    for name in (*_LINEAR.split(), *moves.RULES)
    if name != "iota"
}
