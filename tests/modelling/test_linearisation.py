"""`linearize=True` keeps what is convex as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import gordax as gx


def fixed_point(model, start, args=None, steps=15):
    def step(x, _):
        return gx.minimize(model, x, args, linearize=True).variables, None

    return jax.lax.scan(step, start, length=steps)[0]


def test_a_convex_model_is_not_changed(rng):
    def lasso(x, weight):
        return optax.huber_loss(x - 3).sum() + weight * abs(x).sum(), gx.at_most(
            x @ x, 1
        )

    def formulate(weight, linearize):
        return gx.formulate(lasso, jnp.ones(3), weight, linearize=linearize)

    both = [jax.jit(formulate, static_argnums=1)(0.5, flag) for flag in (False, True)]
    jax.tree.map(np.testing.assert_array_equal, *both)


def test_a_lasso_with_a_smooth_term_that_is_no_atom():
    """`cosh(x − a) + w|x|` is least where `sinh(x − a) = −w · sign(x)`, or at zero."""
    target = np.array([2.0, 0.3, -1.5])

    def model(x, weight):
        return jnp.sum(jnp.cosh(x - target) + weight * abs(x))

    def solve(weight):
        return fixed_point(model, jnp.ones(3), weight)

    x, slope = jax.jvp(solve, (0.5,), (1.0,))
    assert_allclose(
        x, np.sign(target) * (abs(target) - np.arcsinh(0.5)).clip(0), atol=1e-6
    )
    assert_allclose(slope, np.array([-1, 0, 1]) / np.hypot(1, 0.5), atol=1e-5)


def test_a_constraint_keeps_its_convex_summands():
    def model(x):
        return -x.sum(), gx.at_most(jnp.linalg.norm(x) + jnp.sin(x[0]) / 4, 1)

    # From zero the norm has no tangent, and its tangent elsewhere would leave x unbounded.
    x = fixed_point(model, jnp.zeros(2))
    limit = dict(type="ineq", fun=lambda x: 1 - np.linalg.norm(x) - np.sin(x[0]) / 4)
    expected = scipy.optimize.minimize(
        lambda x: -x.sum(), [0.5, 0.5], constraints=limit, tol=1e-14
    )
    assert_allclose(x, expected.x, atol=1e-5)


def test_an_obstacle_with_traced_weights_is_linearised():
    def model(x, weights):
        return jnp.sum((x - np.array([0.1, 0])) ** 2), gx.at_least(weights @ x**2, 1)

    x = jax.jit(fixed_point, static_argnums=0)(
        model, jnp.array([1.0, 0]), jnp.array([4.0, 1])
    )
    assert_allclose(x, [0.5, 0], atol=1e-6)


def stage(x, u):
    return jnp.cosh(x - 1) + 0.8 * jnp.abs(u) + u**2


def plant(x, u):
    return x + jnp.tanh(u) / 2


def in_a_carry(u):
    def step(carry, u):
        x, total = carry
        x = plant(x, u)
        return (x, total + stage(x, u)), None

    return jax.lax.scan(step, (0.0, 0.0), u)[0][1]


def in_a_stack(u):
    def step(x, u):
        x = plant(x, u)
        return x, jax.jit(stage)(x, u)

    return jax.lax.scan(step, 0.0, u)[1].sum()


@pytest.mark.parametrize("model", [in_a_carry, in_a_stack])
def test_a_convex_summand_stays_exact_inside_a_scan(model):
    def outside(u):
        return stage(jnp.cumsum(jnp.tanh(u) / 2), u).sum()

    start = jnp.full(6, 0.1)
    u = fixed_point(lambda u, _: (model(u), []), start, 0.0)
    assert_allclose(
        u, fixed_point(lambda u, _: (outside(u), []), start, 0.0), atol=1e-6
    )
    assert u[0] > 0.1
    assert_allclose(u[-1], 0, atol=1e-7)
