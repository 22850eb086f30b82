"""Run a function through the CPU's code generator, and compare it with XLA."""

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from gordax.backend import staged_call
from gordax.backend.stacks import with_safe_stacks


def as_member(function):
    return lambda *operands: staged_call(lambda arrays, _: function(*arrays), operands)


def run_generated(function, *arguments):
    """`jit(function)`, which must have gone to the generator."""
    lowered = jax.jit(function).lower(*arguments)
    text = lowered.as_text()
    assert "gordax_lanes_" in text and "stablehlo.while" not in text
    return lowered.compile()(*arguments)


def run_in_xla(function, *arguments):
    """`jit(function)`, with the guard against jaxlib's hang on stacks of matrices."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    run = jax.jit(jaxpr_as_fun(with_safe_stacks(program)))
    return jax.tree.structure(shapes).unflatten(run(*jax.tree.leaves(arguments)))


def assert_same(actual, expected, ulps=100, size=0.0):
    """Equal to rounding, relative to each entry plus `size`, and NaN in the same places."""
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind in "fc":
            share = ulps * np.finfo(a.dtype).eps
            least = share * size + np.finfo(a.dtype).tiny
            np.testing.assert_allclose(a, b, rtol=share, atol=least)
        else:
            np.testing.assert_array_equal(a, b)


def check(function, *batches, shared=(), **closeness):
    """Compare a batch in lanes, and its first member alone, with XLA.

    The operands at the places `shared` are then also tried with no batch axis.
    """
    member = as_member(function)
    firsts = [batch[0] for batch in batches]
    axes = [None if k in shared else 0 for k in range(len(batches))]
    mixed = [v[0] if k in shared else v for k, v in enumerate(batches)]

    def all_ways(call):
        def run(batches, firsts, mixed):
            ways = [jax.vmap(call)(*batches), call(*firsts)]
            return ways + ([jax.vmap(call, axes)(*mixed)] if shared else [])

        return run

    actual = run_generated(all_ways(member), batches, firsts, mixed)
    expected = run_in_xla(all_ways(function), batches, firsts, mixed)
    assert_same(actual, expected, **closeness)
