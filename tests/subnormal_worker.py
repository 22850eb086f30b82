"""Solve tiny rows and costs, with the processor set to keep subnormal numbers."""

import ctypes
import functools

import jax
import jax.numpy as jnp
import numpy as np

import gordax as gx

ROWS = np.array([1e-19, 1e-20, 1e-22, 1e-30, 1, 1, 1], np.float32)
COSTS = np.array([1, 1, 1, 1, 1e-20, 1e-30, 1e-40], np.float32)


def keep_subnormals(_):
    """XLA has set this thread to flush them. The C library's default does not."""
    ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))
    return np.int32(0)


def first(target, row, cost, precision):
    G = row * jnp.ones((1, 2))
    problem = gx.Problem(-cost * target, P=cost * jnp.eye(2), G=G, h=G[:, 0], lb=-5)
    found = gx.solve(problem, precision=precision, throw=False)
    return found.x[0], found


@functools.partial(jax.jit, static_argnums=2)
def run(rows, costs, precision):
    zero = jax.pure_callback(keep_subnormals, jnp.int32(0), rows)
    rows, costs = ((v.view(jnp.int32) + zero).view(jnp.float32) for v in (rows, costs))
    each = jax.vmap(jax.grad(first, has_aux=True), (None, 0, 0, None))
    slopes, found = each(jnp.array([3.0, 1]), rows, costs, precision)
    return slopes, found, (rows[1] * slopes[0, 0]) ** 2


for precision in ("float64", "float32"):
    slopes, found, tiny = jax.device_get(run(ROWS, COSTS, precision))
    assert tiny.view(np.int32) != 0, "Subnormals were flushed."
    names = gx.status_name(found.status)
    assert np.all(names == "optimal"), (precision, names)
    assert np.abs(found.x - np.array([1.5, -0.5])).max() < 1e-2, (precision, found.x)
    # The last member's gradient in c is beyond the range of float32.
    assert np.abs(slopes[:-1] - np.array([0.5, -0.5])).max() < 2e-2, (precision, slopes)
