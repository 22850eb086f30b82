"""A jaxpr with some of its equations replaced, at any depth."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from ..unstable import ClosedJaxpr, enable_x64

Rule = Callable[[JaxprEqn], Callable[..., Any] | None]
"""From an equation to the function that takes its place, or `None`."""


def types_of(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in equation.invars]


def rewritten(program: Any, rule: Rule) -> Any:
    """Composites are opened, so that the rule sees them. What is unchanged stays itself."""
    done: dict[int, tuple[Any, Any]] = {}

    def visit(value: Any) -> Any:
        if not isinstance(value, tuple | ClosedJaxpr | Jaxpr):
            return value
        if id(value) not in done:
            done[id(value)] = value, rebuilt(value)
        return done[id(value)][1]

    def rebuilt(value: Any) -> Any:
        if isinstance(value, tuple):
            items = [visit(item) for item in value]
            return (
                value
                if _are_same(items, value)
                else getattr(value, "_make", tuple)(items)
            )
        if (inner := getattr(value, "jaxpr", value)) is not value:
            return value if visit(inner) is inner else value.replace(jaxpr=visit(inner))
        equations = [replaced(equation) for equation in value.eqns]
        return (
            value if _are_same(equations, value.eqns) else value.replace(eqns=equations)
        )

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == "gordax_composite":
            opened = _call(
                equation, functools.partial(equation.primitive.impl, **equation.params)
            )
            return equation if (new := replaced(opened)) is opened else new
        if function := rule(equation):
            return _call(equation, function)
        is_wide = equation.primitive.name == "gordax_with_x64"
        with enable_x64(True) if is_wide else contextlib.nullcontext():
            params = {name: visit(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    return visit(program)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _call(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*types_of(equation)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
