"""A jaxpr with some of its equations replaced, at any depth."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
from jaxtyping import Array

from ..unstable import ClosedJaxpr, Jaxpr, JaxprEqn, enable_x64
from .composites import composite_of
from .jaxprs import AnyJaxpr, opened, types_of
from .precision import x64_callee_of

Replacement: TypeAlias = Callable[..., Array | Sequence[Array]]
RewriteRule: TypeAlias = Callable[[JaxprEqn], Replacement | None]
"""From an equation to the function that takes its place, or `None`."""


def rewritten(program: ClosedJaxpr, rule: RewriteRule) -> ClosedJaxpr:
    """Composites are opened, so that the rule sees them. What is unchanged stays itself."""
    return _Rewriter(rule).program(program)


class _Rewriter:
    def __init__(self, rule: RewriteRule):
        self._rule = rule
        self._rewritten: dict[AnyJaxpr, AnyJaxpr] = {}
        """A jaxpr that several equations call stays one, so that it is lowered once."""

    def program(self, program: AnyJaxpr) -> AnyJaxpr:
        if program not in self._rewritten:
            self._rewritten[program] = self._rebuilt(program)
        return self._rewritten[program]

    def _rebuilt(self, program: AnyJaxpr) -> AnyJaxpr:
        jaxpr = opened(program)
        if jaxpr is not program:
            new = self.program(jaxpr)
            return program if new is jaxpr else program.replace(jaxpr=new)
        equations = [self._equation(equation) for equation in jaxpr.eqns]
        if _are_same(equations, jaxpr.eqns):
            return jaxpr
        return jaxpr.replace(eqns=equations)

    def _equation(self, equation: JaxprEqn) -> JaxprEqn:
        if composite := composite_of(equation):
            call = _as_call(equation, composite.decomposed)
            new = self._equation(call)
            return equation if new is call else new
        if replacement := self._rule(equation):
            return _as_call(equation, replacement)
        needs_x64 = x64_callee_of(equation) is not None
        with enable_x64(True) if needs_x64 else contextlib.nullcontext():
            parameters = {k: self._parameter(v) for k, v in equation.params.items()}
        if _are_same(parameters.values(), equation.params.values()):
            return equation
        return equation.replace(params=parameters)

    def _parameter(self, value: object) -> object:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self.program(value)
        if not isinstance(value, tuple):
            return value
        items = [self._parameter(item) for item in value]
        if _are_same(items, value):
            return value
        make_tuple = getattr(value, "_make", tuple)  # It may be a named one.
        return make_tuple(items)


def _are_same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _as_call(equation: JaxprEqn, function: Replacement) -> JaxprEqn:
    """An equation with the same variables, which calls the function."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*types_of(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
