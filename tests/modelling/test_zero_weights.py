"""The derivative in a weight of exactly zero is the one from above."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gordax as gx

TARGET = np.array([1.5, -0.7, 0.4])
M = np.array([[1.0, 0.3, -0.2], [0.4, -1.1, 0.5], [-0.6, 0.2, 0.9]])
SOME = np.array([1.0, 0.0, 2.0])
"""With `w` added, these are weights of which one is `w` itself."""


def matrix_of(x):
    return jnp.diag(x + 2) + 0.1 * (M + M.T)


def summed_in_a_scan(x, w):
    total, _ = jax.lax.scan(lambda sum, v: (sum + w * jnp.abs(v), None), 0.0, M @ x)
    return total


TERMS = {
    "lasso": lambda x, w: w * jnp.abs(x).sum(),
    "one_of_a_lasso": lambda x, w: 0.1 * (SOME + w) @ jnp.abs(x),
    "norm": lambda x, w: w * jnp.linalg.norm(M @ x - 1),
    "complex_magnitude": lambda x, w: w * jnp.abs(x[0] + 1j * x[1]),
    "hinge": lambda x, w: w * jax.nn.relu(M @ x).sum(),
    "squared_hinge": lambda x, w: w * (jax.nn.relu(M @ x) ** 2).sum(),
    "larger_of_two_atoms": lambda x, w: w * jnp.maximum(jnp.exp(x[1]), jnp.abs(x[0])),
    "top_k": lambda x, w: w * jax.lax.top_k(M @ x, 2)[0].sum(),
    "huber": lambda x, w: w * optax.huber_loss(M @ x, delta=1.0).sum(),
    "one_sample": lambda x, w: (SOME + w) @ jax.nn.softplus(M @ x),
    "barrier": lambda x, w: -w * jnp.log(x + 2).sum(),
    "log_det": lambda x, w: -w * jnp.linalg.slogdet(matrix_of(x))[1],
    "eigenvalue": lambda x, w: w * jnp.linalg.eigvalsh(matrix_of(x))[-1],
    "outer": lambda x, w: w * jnp.exp(jnp.abs(x).sum() / 3),
    "inner": lambda x, w: jnp.exp(x[2] + w * jnp.abs(x).sum()),
    "squares": lambda x, w: w * jnp.sum((M @ x - 1) ** 2),
    "in_a_norm": lambda x, w: 0.3 * jnp.sqrt((SOME + w) @ x**2),
    "beside_a_norm": lambda x, w: 0.3 * jnp.sqrt(x @ x + w),
    "in_a_p_norm": lambda x, w: 0.3 * ((SOME + w) @ jnp.abs(x) ** 3) ** (1 / 3),
    "in_a_quotient": lambda x, w: 0.3 * ((SOME + w) @ x**2) / (x[0] + 2),
    "in_a_form": lambda x, w: 0.3 * x @ (np.diag(SOME) + w * M @ M.T) @ x,
    "in_a_singular_form": lambda x, w: x @ (np.outer(M[0], M[0]) + w * M @ M.T) @ x,
    "in_a_log_sum_exp": lambda x, w: jnp.log((SOME + w) @ jnp.exp(x)),
    "in_a_scan": summed_in_a_scan,
}
ONE_OF_EACH_KIND = [
    "lasso",
    "huber",
    "inner",
    "in_a_norm",
    "in_a_form",
    "in_a_log_sum_exp",
]


def outputs(model, w):
    result = gx.minimize(model, jnp.zeros(3), w)
    return jnp.hstack([result.variables, result.objective, *result.duals])


def assert_has_the_derivative_from_above(model):
    """The rule of second order takes three values."""
    both = jax.jit(lambda w: (outputs(model, w), jax.jacrev(outputs, 1)(model, w)))
    step = 1e-3
    at_zero, derivative = both(0.0)
    near, _ = both(step)
    far, _ = both(2 * step)
    expected = (4 * near - far - 3 * at_zero) / (2 * step)
    assert np.abs(expected).max() > 1e-2
    np.testing.assert_allclose(derivative, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow_except("lasso", "huber", "in_a_norm")
@pytest.mark.parametrize("name", TERMS)
def test_in_the_cost(name):
    def model(x, w):
        return jnp.sum((x - TARGET) ** 2) + TERMS[name](x, w), [
            gx.at_most(x.sum(), 0.5)
        ]

    assert_has_the_derivative_from_above(model)


@pytest.mark.slow_except("lasso")
@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_in_a_constraint(name):
    def model(x, w):
        return jnp.sum((x - TARGET) ** 2), [
            gx.at_most(x.sum() + TERMS[name](x, w), 0.5)
        ]

    assert_has_the_derivative_from_above(model)


@pytest.mark.single
def test_a_lasso_learns_its_weight_from_zero():
    def lasso(x, weight):
        return jnp.sum((x - target) ** 2) / 2 + weight * jnp.abs(x).sum(), []

    def solution(weight):
        return gx.minimize(lasso, jnp.zeros(3), weight).variables

    target = jnp.asarray(TARGET)
    slopes = jax.vmap(jax.jacfwd(solution))(jnp.array([0.0, 0.5]))
    np.testing.assert_allclose(slopes, [[-1, 1, -1], [-1, 1, 0]], atol=1e-4)


def test_a_group_at_the_tip_of_its_norm_has_a_finite_derivative():
    def groups(x, weights):
        return jnp.sum((x - target) ** 2) / 2 + weights @ jnp.linalg.norm(x, axis=1), []

    def solution(weights):
        return gx.minimize(groups, jnp.zeros((2, 2)), weights).variables

    target = jnp.array([[0.0, 0.0], [3.0, 4.0]])
    slopes = jax.jacfwd(solution)(jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(slopes[..., 0], 0, atol=1e-6)
    np.testing.assert_allclose(slopes[..., 1], [[0, 0], [-0.6, -0.8]], atol=1e-6)
