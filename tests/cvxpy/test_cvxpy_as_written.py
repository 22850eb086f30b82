"""CVXPY models as people write them: squares, declared parameters and physical units."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gordax as gx
from gordax.cvxpy import CvxpyLayer, Gordax
from gordax.unstable import enable_x64


@pytest.mark.parametrize(
    "dtype, degree, error", [("float32", 5, 1e-4), ("float64", 10, 1e-6)]
)
def test_a_polynomial_fit_keeps_its_digits(dtype, degree, error):
    M = np.vander(np.linspace(0, 1, 60), degree + 1).astype(dtype)
    w = cp.Variable(degree + 1)
    design = cp.Parameter(M.shape)
    y = cp.Parameter(60)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(design @ w - y)), [w >= -9])
    with enable_x64(dtype == "float64"):
        (found,) = CvxpyLayer(problem, [design, y], [w])(M, M.sum(1))
    inverse = np.linalg.pinv(M.astype(float))
    assert_allclose(found, inverse @ M.sum(1), atol=error)


def test_the_slope_of_a_wide_lasso_in_float32(rng):
    M = np.float32(rng.normal(size=(30, 50))).astype(float)
    y = np.float32(M[:, :4].sum(1) + rng.normal(size=30) / 2).astype(float)
    w = cp.Variable(50)
    weight = cp.Parameter(nonneg=True, value=2.0**-8)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(M @ w - y) / 2 + weight * cp.norm1(w))
    )
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    used = np.abs(w.value) > 1e-7
    slope = np.zeros(50)
    slope[used] = -np.linalg.solve(M[:, used].T @ M[:, used], np.sign(w.value[used]))
    layer = CvxpyLayer(problem, [weight], [w])
    with enable_x64(False):
        found = jax.jacfwd(lambda weight: layer(weight)[0])(jnp.float32(weight.value))
    assert_allclose(found, slope, atol=1e-3 * abs(slope).max())


@pytest.mark.parametrize(
    "declared, bad",
    [
        ("nonneg", [[1, -1], [0, 1]]),
        ("symmetric", [[1, 2], [0, 1]]),
        ("PSD", [[1, 2], [2, 1]]),
        ("diag", [[1, 2], [2, 1]]),
    ],
)
def test_a_value_that_breaks_its_declaration_is_invalid(declared, bad):
    X = cp.Variable((2, 2))
    target = cp.Parameter((2, 2), "M", **{declared: True})
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    layer = CvxpyLayer(problem, [target], [X])
    values = jnp.array([np.eye(2), bad])
    status = jax.jit(lambda values: layer.solve(values, throw=False).status)(values)
    assert gx.status_name(status).tolist() == ["optimal", "invalid_input"]
    with pytest.raises(gx.SolveError, match="Parameter M.* was declared"):
        layer(values[1])


def test_a_quadratic_form_about_a_parameter():
    x = cp.Variable(2)
    centre = cp.Parameter(2)
    cost = cp.quad_form(x - centre, np.array([[4.0, 1], [1, 2]]))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [x >= 0]), [centre], [x])
    found, pull = jax.vjp(lambda centre: layer(centre)[0], jnp.array([3.0, -2]))
    assert_allclose(found, [2.5, 0], atol=1e-6)
    assert_allclose(pull(jnp.array([1.0, 0]))[0], [1, 0.25], atol=1e-6)


def test_least_squares_in_si_units(rng):
    """Cross-sections in square metres, and column densities for each square metre."""
    sections = 1e-21 * rng.random((30, 4))
    densities = 1e20 * np.array([3.0, 0.5, 2, 1])
    x = cp.Variable(4)
    absorbed = cp.Parameter(30, value=sections @ densities)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(sections @ x - absorbed)), [x >= 0])
    (found,) = CvxpyLayer(problem, [absorbed], [x])(absorbed.value)
    assert_allclose(found, densities, rtol=1e-6)
    problem.solve(solver=Gordax())
    assert_allclose(x.value, densities, rtol=1e-6)
