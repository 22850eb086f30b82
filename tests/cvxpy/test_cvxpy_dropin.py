"""What a program written for cvxpylayers relies on: float32 values, and its handlers."""

import pickle
import sys
import types

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gordax as gx
from gordax.backend.precision import enable_x64, in_float64
from gordax.cvxpy import CvxpyLayer


@pytest.fixture(autouse=True)
def _single():
    with enable_x64(False):
        yield


@pytest.fixture(scope="module")
def floor():
    """`y = clip(x, 0, top)`, with the dual of its lower bound."""
    y = cp.Variable(2)
    x = cp.Parameter(2, name="x")
    top = cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x) / 2), [y >= 0, y <= top])
    return CvxpyLayer(problem, [x, top], [y, problem.constraints[0].dual_variables[0]])


X = [-1.0, 0.5]


def test_one_layer_serves_both_precisions(floor):
    for wide in (False, True, False):
        with enable_x64(wide):
            y, dual = floor(jnp.array(X), 1.0, warm_start=True)
            assert y.dtype == dual.dtype == (np.float64 if wide else np.float32)
            assert_allclose([y, dual], [[0, 0.5], [1, 0]], atol=1e-7 if wide else 1e-4)


def test_a_warm_start_shares_the_code_of_the_first_call(floor, caplog):
    floor(jnp.array(X), 1.0, warm_start=True)
    x = jnp.array([-1.0, 0.501])
    with jax.log_compiles():
        floor(x, 1.0, warm_start=True)
    assert "solve" not in caplog.text


def test_a_failure_is_every_librarys_error(floor, monkeypatch):
    diffcp = types.SimpleNamespace(SolverError=type("SolverError", (Exception,), {}))
    monkeypatch.setitem(sys.modules, "diffcp", diffcp)
    for kind in (gx.SolveError, cp.SolverError, diffcp.SolverError):
        with pytest.raises(kind, match="infeasible") as caught:
            floor(jnp.array(X), -1.0, warm_start=True)
    assert caught.value.solution.status == gx.Status.infeasible
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(cp.SolverError, match=r"Parameter x\[1\] is NaN"):
        floor(jnp.array([0, np.nan]), 1.0, warm_start=True)


def test_gradients_of_a_dual_and_errors_without_jit(floor):
    slope = jax.grad(lambda x, top: floor(x, top)[1].sum())
    assert_allclose(slope(jnp.array(X), 1.0), [-1, 0], atol=1e-4)
    with pytest.raises(cp.SolverError, match="Parameter top is NaN"):
        slope(jnp.array(X), np.nan)


def test_ridge_regression_with_a_shared_matrix(rng):
    A = cp.Parameter((100, 20))
    b = cp.Parameter(100)
    x = cp.Variable(20)
    cost = cp.sum_squares(A @ x - b) + cp.sum_squares(x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [A, b], [x])
    M = np.float32(rng.normal(size=(100, 20)))
    sides = np.float32(rng.normal(size=(2, 100)))
    slopes = jax.jit(jax.grad(lambda *v: layer(*v)[0].sum(), (0, 1)))
    by_A, by_b = jax.device_get(slopes(M, sides))

    M = np.float64(M)
    total = np.float64(sides).sum(0)
    fit, w = np.linalg.solve(M.T @ M + np.eye(20), np.c_[M.T @ total, np.ones(20)]).T
    assert np.linalg.norm(by_b - M @ w) < 1e-6
    assert (
        np.linalg.norm(by_A - np.outer(total - M @ fit, w) + np.outer(M @ w, fit))
        < 1e-6
    )


def test_a_tight_tolerance_gives_all_the_digits_of_float32():
    y = cp.Variable(2)
    x = cp.Parameter(2)
    entropy = cp.sum(cp.entr(y) + cp.entr(1 - y))
    problem = cp.Problem(cp.Maximize(x @ y + entropy))
    layer = CvxpyLayer(problem, [x], [y], solver_args=dict(eps=1e-10))
    inputs = np.float32([[0.3, -1], [2, 0]])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda x: layer(x)[0][0])))(
        inputs
    )
    true = expit(np.float64(inputs[:, 0]))
    assert value.dtype == slope.dtype == np.float32
    assert_allclose(value, true, atol=2e-7)
    assert_allclose(slope, np.c_[true * (1 - true), [0, 0]], atol=2e-6)


def test_a_tight_tolerance_warns_where_there_is_no_float64(floor, monkeypatch):
    expected = floor.solve(jnp.array(X), 1.0, warm_start=True)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.warns(UserWarning, match="float32 may not meet.* 0.0001"):
        y, _ = floor(jnp.array(X), 1.0, solver_args=dict(eps=1e-9), init=expected)
    assert_allclose(y, expected.variables[0], atol=1e-4)


@pytest.mark.parametrize("wide", [False, True])
def test_every_transform_reaches_inside_float64(wide):
    def cube(x):
        # In float32 the sum would round x away.
        return in_float64(lambda v, shift: ((v + shift) - shift) ** 3, x, 1e9)

    x = np.float32([0.5, -2])
    with enable_x64(wide):
        for transform, true in [
            (lambda f: f, x**3),
            (jax.grad, 3 * x**2),
            (jax.jacfwd, 3 * x**2),
            (jax.hessian, 6 * x),
            (lambda f: jax.grad(jax.grad(jax.jit(f))), 6 * x),
        ]:
            for stage in (jax.jit, lambda f: f):
                found = stage(jax.vmap(transform(cube)))(x)
                assert found.dtype == np.float32
                assert_allclose(found, true)


def test_a_plain_matrix_in_a_semidefinite_cone_stays_symmetric():
    Y = cp.Variable((3, 3))
    C = cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.trace(C @ Y)), [Y >> 0, cp.trace(Y) == 1])
    cost = np.float32([[2, 0.5, 0.1], [0.5, 3, 0.2], [0.1, 0.2, 1]])
    lowest = np.linalg.eigh(np.float64(cost))[1][:, 0]
    (found,) = CvxpyLayer(problem, [C], [Y])(cost)
    assert_allclose(found, np.outer(lowest, lowest), atol=1e-4)
    assert_allclose(found, found.T, atol=1e-7)


def test_a_geometric_program_names_a_parameter_that_is_not_positive():
    y = cp.Variable(pos=True)
    a = cp.Parameter(pos=True, name="a")
    layer = CvxpyLayer(cp.Problem(cp.Minimize(y), [a <= y]), [a], [y], gp=True)
    assert_allclose(layer(jnp.array([2.0, 0.5]))[0], [2, 0.5], rtol=1e-4)
    with pytest.raises(cp.SolverError, match="index 1.* a is -3, but must be positive"):
        layer(jnp.array([2.0, -3]))
