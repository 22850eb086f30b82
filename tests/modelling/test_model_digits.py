"""A model is solved to the accuracy that `optimal` promises, as the user wrote it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import gordax as gx
from gordax.unstable import enable_x64

TYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def rounded(array):
    """The same numbers in either precision."""
    return np.float32(array).astype(float)


def fit(M, y, **options):
    def model(w, _):
        return jnp.sum((M @ w - y) ** 2), gx.between(-1e3, w, 1e3)

    start = jnp.zeros(M.shape[1], M.dtype)
    return gx.minimize(model, start, **options).variables


@pytest.mark.slow_except("float64-11-1e-06")
@pytest.mark.parametrize(
    "dtype, degree, error", [("float32", 6, 1e-4), ("float64", 11, 1e-6)]
)
def test_a_polynomial_fit_and_its_gradient(rng, dtype, degree, error):
    """The condition numbers are 2e4 and 1e8."""
    M = np.vander(np.linspace(0, 1, 60), degree + 1).astype(dtype)
    y = (M @ rng.normal(size=degree + 1)).astype(dtype)
    with enable_x64(dtype == "float64"):
        w, pull = jax.vjp(jax.jit(fit), M, y)
        _, slope = pull(np.eye(degree + 1, dtype=dtype)[0])
    inverse = np.linalg.pinv(M.astype(float))
    assert_allclose(w, inverse @ y, atol=error * abs(w).max())
    assert_allclose(slope, inverse[0], atol=10 * error * abs(inverse[0]).max())


@pytest.mark.parametrize("degree", [7, 8])
def test_the_large_coefficients_of_a_noisy_fit_are_no_ray(rng, degree):
    M = np.float32(np.vander(np.linspace(0, 1, 60), degree + 1))
    y = np.float32(rng.normal(size=60))
    with enable_x64(False):
        actual = gx.minimize(
            lambda w, _: jnp.sum((M @ w - y) ** 2), jnp.zeros(degree + 1)
        )
    best = np.linalg.lstsq(M.astype(float), y.astype(float))[0]
    assert_allclose(actual.variables, best, atol=1e-4 * abs(best).max())


def test_a_fit_in_float32_arithmetic():
    M = np.float32(np.vander(np.linspace(0, 1, 40), 5))
    with enable_x64(False):
        assert_allclose(fit(M, M.sum(1), precision="float32"), 1, atol=1e-2)


@pytest.mark.slow_except("float32")
@TYPES
def test_a_tall_fit_stays_small(rng, dtype):
    M = rng.normal(size=(200_000, 10)).astype(dtype)
    with enable_x64(dtype == "float64"):
        compiled = jax.jit(fit).lower(M, M.sum(1)).compile()
        assert_allclose(compiled(M, M.sum(1)), 1, atol=1e-5)
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * M.nbytes


def pendulum():
    """An upright one, whose state grows 500-fold in a hundred steps without a force."""
    rates = np.array([[0, 1, 0], [15, -0.1, 3], [0, 0, 0]])
    step = rounded(scipy.linalg.expm(0.02 * rates))
    return step[:2, :2], step[:2, 2]


def best_forces(start, horizon):
    A, B = pendulum()
    x = cp.Variable((horizon + 1, 2))
    u = cp.Variable(horizon)
    dynamics = x[1:] == x[:-1] @ A.T + cp.outer(u, B)
    cost = cp.sum_squares(x[1:]) + cp.sum_squares(u) / 4
    problem = cp.Problem(cp.Minimize(cost), [x[0] == start, dynamics, cp.abs(u) <= 2])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return u.value


def by_scan(step, start, u):
    states = jax.lax.scan(lambda x, u: (step(x, u),) * 2, start, u)[1]
    return jnp.sum(states**2)


def by_running_cost(step, start, u):
    def advance(carry, u):
        x = step(carry[0], u)
        return (x, carry[1] + x @ x), None

    return jax.lax.scan(advance, (start, 0.0), u)[0][1]


def by_python_loop(step, x, u):
    cost = 0
    for force in u:
        x = step(x, force)
        cost += x @ x
    return cost


@pytest.mark.slow_except("by_running_cost-300-float32")
@pytest.mark.parametrize(
    "rollout, horizon, dtype",
    [
        (by_scan, 2000, "float32"),
        (by_scan, 300, "float64"),
        (by_running_cost, 300, "float32"),
        (by_python_loop, 120, "float32"),
    ],
)
def test_a_rollout_of_an_unstable_system(rollout, horizon, dtype):
    start = rounded([0.25, 0.125])

    def model(u, args):
        A, B, start = args
        cost = rollout(lambda x, u: A @ x + B * u, start, u)
        return cost + u @ u / 4, gx.between(-2, u, 2)

    with enable_x64(dtype == "float64"):
        args = jax.tree.map(jnp.asarray, (*pendulum(), start))
        u = jax.jit(lambda args: gx.minimize(model, jnp.zeros(horizon), args))(args)
    assert_allclose(u.variables, best_forces(start, horizon), atol=2e-4)


def test_a_double_sum_is_accurate_and_sparse(rng):
    """The accelerations that best follow a path."""
    n = 3000
    accelerations = rng.integers(-8, 9, n) / 8
    path = accelerations.cumsum().cumsum()

    def model(a, path):
        return jnp.sum((a.cumsum().cumsum() - path) ** 2), gx.between(-5, a, 5)

    with enable_x64(False):
        result = gx.minimize(model, jnp.zeros(n), jnp.asarray(path))
        problem = gx.formulate(model, jnp.zeros(n), jnp.asarray(path))
    assert_allclose(result.variables, accelerations, atol=1e-4)
    assert problem.A.nse < 10 * n


def test_a_mean_that_every_row_reads_stays_sparse():
    n = 5000
    target = np.r_[3.0, np.zeros(n - 1)]

    def model(x, _):
        return jnp.sum((x - target) ** 2), gx.at_most(x - x.mean(), 1)

    normal = np.eye(1, n)[0] - 1 / n
    nearest = target - normal * (normal @ target - 1) / (normal @ normal)
    assert_allclose(gx.minimize(model, jnp.zeros(n)).variables, nearest, atol=1e-6)
    assert gx.formulate(model, jnp.zeros(n)).G.nse < 3 * n
