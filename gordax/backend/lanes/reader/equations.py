"""The walk over a jaxpr. It inlines calls, and finds the rule of every other equation."""

import contextlib
import functools
from collections.abc import Mapping, Sequence

import jax

from ....unstable import ClosedJaxpr, JaxprEqn, enable_x64
from ... import jaxprs
from ...composites import composite_of
from ...flat import Flat
from ...jaxprs import AnyJaxpr, Environment, types_of
from ...precision import x64_callee_of
from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.ops import Block
from ..graph.views import View
from . import complexes, control, values
from .real import REAL_RULES
from .values import Pair, Value, checked_type, has_no_values, parts_of

_IDENTITIES = jaxprs.IDENTITIES | frozenset(
    """nonbatchable nondifferentiable nondifferentiable_backward stage
    stop_gradient""".split()
)
"""No transform comes after the generator, so those that only steer one are among them."""
_ARBITRARY = frozenset(["empty", "empty2", "platform_index"])
"""Their results may be anything. A `cond` on the platform does not read its index."""
_64_BIT_TYPES = frozenset(["float64", "complex128", "int64", "uint64"])


def read_program(program: ClosedJaxpr, library_work: float) -> tuple[list[View], Block]:
    """The operands of a jaxpr, and its graph. Each complex array becomes two."""
    graph = Builder(library_work)
    operands = [values.operand(graph, aval) for aval in types_of(program.jaxpr.invars)]
    results = _Reader(graph).inline(program, operands)
    return parts_of(*operands), graph.finish(parts_of(*results))


class _Reader:
    def __init__(self, graph: Builder):
        self.graph = graph
        self._constant = functools.partial(values.constant, graph)

    def inline(self, program: AnyJaxpr, operands: Sequence[Value]) -> list[Value]:
        return Environment(program, operands, self._constant).run(self._checked_results)

    def _checked_results(
        self, equation: JaxprEqn, operands: list[Value]
    ) -> Sequence[Value]:
        results = self._results(equation, operands)
        if isinstance(results, View | Pair):
            results = [results]
        # A later JAX may give a primitive a meaning that its rule does not know.
        for result, aval in zip(results, types_of(equation.outvars), strict=True):
            if result.shape != aval.shape or result.dtype != checked_type(aval):
                raise Unsupported(f"{equation.primitive.name} with the result {aval}")
        return results

    def _results(
        self, equation: JaxprEqn, operands: list[Value]
    ) -> Value | Sequence[Value]:
        name = equation.primitive.name
        types = types_of(equation.outvars)
        kinds = [checked_type(aval).kind for aval in types]
        callee = jaxprs.callee_of(equation) or x64_callee_of(equation)
        if equation.effects and callee is None:
            raise Unsupported(f"the effects of {name}")
        if name in _ARBITRARY or all(map(has_no_values, types)):
            return values.zeros(self.graph, types)
        if name in _IDENTITIES:
            return operands
        if callee is not None:
            return self.inline(callee, operands)

        parameters: Mapping[str, object] = equation.params
        composite = composite_of(equation)
        if composite is not None:
            name = composite.name
            parameters = dict(composite.attributes)
        if name in control.RULES:
            return control.RULES[name](self, equation, operands, **parameters)
        is_complex = "c" in kinds or any(isinstance(v, Pair) for v in operands)
        rules = complexes.RULES if is_complex else REAL_RULES
        if name in rules:
            return rules[name](self.graph, *operands, **parameters)

        if composite is not None:
            return self.inline(_traced(composite.decomposed, equation), operands)
        if name == "call_hi_primitive":
            lowered = functools.partial(equation.primitive.to_lojax, **parameters)
            return self.inline(_traced(lowered, equation), operands)
        detail = " on complex numbers" if is_complex else ""
        raise Unsupported(f"the primitive {name}{detail}")


def _traced(function: Flat, equation: JaxprEqn) -> ClosedJaxpr:
    """The jaxpr of a function that the equation stands for."""
    types = types_of([*equation.invars, *equation.outvars])
    needs_x64 = any(aval.dtype.name in _64_BIT_TYPES for aval in types)
    with enable_x64(True) if needs_x64 else contextlib.nullcontext():
        return jax.make_jaxpr(function)(*types_of(equation.invars))
