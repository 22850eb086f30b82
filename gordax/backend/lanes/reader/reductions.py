"""The rules of reductions and of prefix sums."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import DTypeLike

from ...jaxprs import AnyJaxpr, opened, variables_among
from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import REDUCTIONS, Opcode
from ..graph.views import View
from .elementwise import apply, for_type
from .values import Rule


def _reduction(
    opcode: Opcode, graph: Builder, x: View, *, axes: Sequence[int], **_: object
) -> View:
    return graph.reduce(for_type(opcode, x.dtype), x, axes)


def _reduce(
    graph: Builder,
    *operands: View,
    jaxpr: AnyJaxpr,
    dimensions: Sequence[int],
    **_: object,
) -> list[View]:
    """Several reductions at once. They are fused again, so each must stand by itself."""
    count = len(operands) // 2
    results = []
    for k, opcode in enumerate(_opcodes_of(jaxpr, count)):
        total = _reduction(opcode, graph, operands[k], axes=dimensions)
        results.append(apply(opcode, graph, total, operands[count + k]))
    return results


def _opcodes_of(combiner: AnyJaxpr, count: int) -> list[Opcode]:
    """Those by which a function of two lists combines each pair of their entries."""
    jaxpr = opened(combiner)
    producers = {id(equation.outvars[0]): equation for equation in jaxpr.eqns}
    opcodes = []
    for k, result in enumerate(jaxpr.outvars):
        equation = producers.get(id(result))
        pair = {jaxpr.invars[k], jaxpr.invars[count + k]}
        if (
            equation is None
            or equation.primitive.name not in REDUCTIONS
            or set(variables_among(equation.invars)) != pair
        ):
            raise Unsupported("a reduction whose operands depend on each other")
        opcodes.append(Opcode(equation.primitive.name))
    return opcodes


def _first_extreme(
    opcode: Opcode,
    graph: Builder,
    x: View,
    *,
    axes: Sequence[int],
    index_dtype: DTypeLike,
) -> View:
    """`argmax` or `argmin`, for which a NaN beats any number."""
    (axis,) = axes
    kept = [k for k in range(x.ndim) if k != axis]
    extreme = _reduction(opcode, graph, x, axes=axes).broadcast(x.shape, kept)
    is_extreme = graph.map(Opcode.EQ, x, extreme)
    is_nan = graph.map(Opcode.NE, x, x)
    wins = graph.map(Opcode.OR, is_extreme, is_nan)
    indices = graph.iota(x.shape, axis, index_dtype)
    return graph.reduce(Opcode.MIN, graph.select(wins, indices, x.shape[axis]), axes)


def _cumulative(
    opcode: Opcode, graph: Builder, x: View, *, axis: int, reverse: bool
) -> View:
    """The scan of Hillis and Steele (1986), which doubles its reach in each pass."""
    length = x.shape[axis]
    reach = 1
    while reach < length:
        earlier = x.sliced(axis, 0, length - reach)
        later = x.sliced(axis, reach, length - reach)
        combined = apply(opcode, graph, earlier, later)
        if reverse:
            pieces = [combined, x.sliced(axis, length - reach, reach)]
        else:
            pieces = [x.sliced(axis, 0, reach), combined]
        x = graph.concatenate(pieces, axis)
        reach *= 2
    return x


def _unvmap(opcode: Opcode, graph: Builder, x: View) -> View:
    """Equinox's reduction over every axis of a `vmap`. Here each member has its own."""
    return graph.reduce(opcode, x, range(x.ndim))


RULES: dict[str, Rule] = {
    "reduce": _reduce,
    "reduce_sum": partial(_reduction, Opcode.ADD),
    "reduce_prod": partial(_reduction, Opcode.MUL),
    "reduce_max": partial(_reduction, Opcode.MAX),
    "reduce_min": partial(_reduction, Opcode.MIN),
    "reduce_and": partial(_reduction, Opcode.AND),
    "reduce_or": partial(_reduction, Opcode.OR),
    "reduce_xor": partial(_reduction, Opcode.XOR),
    "argmax": partial(_first_extreme, Opcode.MAX),
    "argmin": partial(_first_extreme, Opcode.MIN),
    "cumsum": partial(_cumulative, Opcode.ADD),
    "cumprod": partial(_cumulative, Opcode.MUL),
    "cummax": partial(_cumulative, Opcode.MAX),
    "cummin": partial(_cumulative, Opcode.MIN),
    "unvmap_all": partial(_unvmap, Opcode.AND),
    "unvmap_any": partial(_unvmap, Opcode.OR),
    "unvmap_max": partial(_unvmap, Opcode.MAX),
}
