"""Complex arithmetic, as operations on real and imaginary parts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax.lax import DotDimensionNumbers
from numpy.typing import DTypeLike

from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.views import View
from . import algebra, elementwise, moves
from .real import REAL_RULES
from .values import Pair, Rule, Value, parts_of

_LINEAR = [
    *"add add_any sub neg select_n reduce_sum cumsum".split(),
    *"gather dynamic_slice dynamic_update_slice scatter scatter-add scatter_add".split(),
    *(name for name in moves.RULES if name != "iota"),
]
"""Primitives that apply to each part by itself."""


def _paired(graph: Builder, x: Value) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, graph.full(x.shape, 0, x.dtype))


def _linear(
    rule: Rule, graph: Builder, *operands: Value, **parameters: object
) -> list[Pair]:
    def of_part(name: str) -> list[View]:
        parts = [getattr(x, name) if isinstance(x, Pair) else x for x in operands]
        part_parameters = dict(parameters)
        if parameters.get("fill_value") is not None:
            part_parameters["fill_value"] = getattr(parameters["fill_value"], name)
        results = rule(graph, *parts, **part_parameters)
        return [results] if isinstance(results, View) else parts_of(*results)

    return [
        Pair(*parts) for parts in zip(of_part("real"), of_part("imag"), strict=True)
    ]


def _bilinear(
    graph: Builder, a: Value, b: Value, times: Callable[[View, View], View]
) -> Pair:
    a = _paired(graph, a)
    b = _paired(graph, b)
    real = graph.sub(times(a.real, b.real), times(a.imag, b.imag))
    imag = graph.add(times(a.real, b.imag), times(a.imag, b.real))
    return Pair(real, imag)


def _mul(graph: Builder, a: Value, b: Value, **_: object) -> Pair:
    return _bilinear(graph, a, b, graph.mul)


def _dot_general(
    graph: Builder,
    a: Value,
    b: Value,
    *,
    dimension_numbers: DotDimensionNumbers,
    **_: object,
) -> Pair:
    times = partial(algebra.dot_general, graph, dimension_numbers=dimension_numbers)
    return _bilinear(graph, a, b, times)


def _over_real(graph: Builder, x: Pair, divisor: View) -> Pair:
    return Pair(graph.div(x.real, divisor), graph.div(x.imag, divisor))


def _normalised(graph: Builder, x: Pair) -> tuple[Pair, View]:
    """`x` over its larger part, so that no square overflows; and that part."""
    scale = graph.map(Opcode.MAX, *(graph.map(Opcode.ABS, part) for part in x))
    is_positive = graph.map(Opcode.GT, scale, 0)
    is_usable = graph.map(Opcode.AND, is_positive, graph.map(Opcode.IS_FINITE, scale))
    scale = graph.select(is_usable, scale, 1)
    return _over_real(graph, x, scale), scale


def _squared_magnitude(graph: Builder, x: Pair) -> View:
    return graph.add(graph.map(Opcode.SQUARE, x.real), graph.map(Opcode.SQUARE, x.imag))


def _abs(graph: Builder, x: Pair) -> View:
    x, scale = _normalised(graph, x)
    return graph.mul(scale, graph.map(Opcode.SQRT, _squared_magnitude(graph, x)))


def _conj(graph: Builder, x: Value, **_: object) -> Pair:
    x = _paired(graph, x)
    return Pair(x.real, graph.map(Opcode.NEG, x.imag))


def _div(graph: Builder, a: Value, b: Pair) -> Pair:
    if b.imag.literal == 0:
        return _over_real(graph, _paired(graph, a), b.real)
    b, scale = _normalised(graph, b)
    divisor = graph.mul(scale, _squared_magnitude(graph, b))
    return _over_real(graph, _mul(graph, a, _conj(graph, b)), divisor)


def _integer_pow(graph: Builder, x: Pair, *, y: int) -> Pair:
    one = _paired(graph, graph.full(x.shape, 1, x.real.dtype))
    if y == 0:
        return one
    power = elementwise.integer_power(x, abs(y), partial(_mul, graph))
    return power if y > 0 else _div(graph, one, power)


def _log(graph: Builder, x: Pair, **_: object) -> Pair:
    real = graph.map(Opcode.LOG, _abs(graph, x))
    return Pair(real, graph.map(Opcode.ATAN2, x.imag, x.real))


def _convert(graph: Builder, x: Value, *, new_dtype: DTypeLike, **_: object) -> Value:
    dtype = np.dtype(new_dtype)
    part_type = np.finfo(dtype.name).dtype if dtype.kind == "c" else dtype
    real, imag = (graph.cast(part, part_type) for part in _paired(graph, x))
    if dtype.kind == "c":
        return Pair(real, imag)
    return graph.map(Opcode.OR, real, imag) if dtype.kind == "b" else real


def _compared(
    comparison: Opcode, connective: Opcode, graph: Builder, a: Pair, b: Pair
) -> View:
    real = graph.map(comparison, a.real, b.real)
    imag = graph.map(comparison, a.imag, b.imag)
    return graph.map(connective, real, imag)


def _complex(_graph: Builder, real: View, imag: View) -> Pair:
    shape = np.broadcast_shapes(real.shape, imag.shape)
    return Pair(real.broadcast(shape), imag.broadcast(shape))


RULES: dict[str, Rule] = {
    **algebra.FACTORISATIONS,
    **{name: partial(_linear, REAL_RULES[name]) for name in _LINEAR},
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
    "eq": partial(_compared, Opcode.EQ, Opcode.AND),
    "ne": partial(_compared, Opcode.NE, Opcode.OR),
}
