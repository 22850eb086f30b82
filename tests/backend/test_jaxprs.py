"""The tools for walking jaxprs, and the rules that gordax's primitives share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import as_member, assert_same

from gordax.backend import jaxprs
from gordax.backend.composites import Composite
from gordax.backend.precision import with_x64
from gordax.unstable import bind_equation, enable_x64


def test_an_environment_runs_a_jaxpr_with_constants_literals_and_calls():
    def function(x):
        return jax.checkpoint(jnp.sin)(x * np.arange(3.0)) + 2, 1.5

    def apply(equation, operands):
        callee = jaxprs.callee_of(equation)
        return (
            bind_equation(equation, operands)
            if callee is None
            else run(callee, operands)
        )

    def run(program, operands):
        return jaxprs.Environment(program, operands, lambda value, _: value).run(apply)

    x = jnp.ones(3)
    array, literal = run(jax.make_jaxpr(function)(x), [x])
    assert_same(array, function(x)[0])
    assert literal == 1.5


def test_live_equations_lead_to_a_result_or_an_effect():
    def function(x):
        jax.lax.exp(x)
        jax.debug.callback(print, jax.lax.cos(x))
        return jax.lax.sin(x)

    equations = jaxprs.live_equations(jax.make_jaxpr(function)(1.0))
    assert [v.primitive.name for v in equations] == ["cos", "debug_callback", "sin"]


def test_the_carry_of_a_scan():
    def function(weight, first, rows):
        return jax.lax.scan(lambda c, row: (c * weight + row, c), first, rows)

    (scan,) = jax.make_jaxpr(function)(np.ones(3), np.ones(3), np.ones((3, 3))).eqns
    assert jaxprs.scan_carry(scan) == slice(1, 2)


def test_dependence():
    program = jax.make_jaxpr(lambda a, b, c: (a * b, -c, 1.0))(1.0, 2.0, 3.0)
    environment = jaxprs.dependence(program, [0b001, 0b010, 0b100])
    assert environment.run(jaxprs.on_every_operand) == [0b011, 0b100, 0]


def test_captured_tracers_become_operands():
    def scaled(weight):
        program = jax.make_jaxpr(lambda x: weight * x + np.arange(2.0))(np.ones(2))
        function, (captured,) = jaxprs.closure_converted(program)
        return function(2 * captured, np.ones(2))[0]

    assert jax.jit(scaled)(np.full(2, 3.0)).tolist() == [6, 7]


def mixed(x, count):
    """It has an operand and a result with no tangent, and a result that goes unread."""
    return [jnp.sin(x) * x[::-1] * count, count + 1, jnp.exp(x)]


def as_composite(x, count):
    types = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (x, count, x))
    return Composite("mixed", mixed, types)(x, count)


@pytest.mark.parametrize(
    "call", [as_member(mixed), as_composite, lambda *v: with_x64(mixed, *v)]
)
def test_each_primitive_under_every_transform(call):
    def transformed(function):
        def first(x):
            return function(x, jnp.int32(3))[0]

        derivatives = [jax.jacfwd(first), jax.jacrev(first), jax.hessian(first)]
        return jax.jit(
            jax.vmap(lambda x: [derivative(x) for derivative in derivatives])
        )

    x = np.float32([[0.5, 1], [2, -1]])
    with enable_x64(False):
        assert_same(transformed(call)(x), transformed(mixed)(x), size=1)
