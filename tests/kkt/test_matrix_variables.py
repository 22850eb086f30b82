"""A matrix variable is eliminated, whatever stands beside it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gordax as gx
from bench.large.families import sum_of_squares
from gordax.cvxpy import Gordax
from gordax.kkt import choice

K = 24


@pytest.fixture(autouse=True)
def orders(monkeypatch):
    """Those of the blocks that are factored in place of matrix variables. There must be
    one."""
    found = []
    system = choice.MatrixVariableSystem

    def recorded(program, solver, pivots, wide):
        found.append(pivots.order)
        return system(program, solver, pivots, wide)

    jax.clear_caches()
    monkeypatch.setattr(choice, "MatrixVariableSystem", recorded)
    yield found
    assert found


def symmetric(rng, order=K):
    matrix = rng.normal(size=(order, order))
    return matrix + matrix.T


@pytest.mark.single
def test_the_least_eigenvector_and_its_derivative(rng, orders):
    def model(X, W):
        return jnp.sum(W * X), [gx.psd(X), gx.equal(jnp.trace(X), 1)]

    def projector(W):
        vector = jnp.linalg.eigh(W)[1][:, 0]
        return jnp.outer(vector, vector)

    W, change = (jnp.asarray(symmetric(rng)) for _ in range(2))
    found = jax.jvp(
        lambda W: gx.minimize(model, gx.Symmetric(K), W).variables, [W], [change]
    )
    tolerance = 1e-6 if W.dtype == np.float64 else 1e-4
    assert_allclose(found, jax.jvp(projector, [W], [change]), atol=tolerance)
    assert set(orders) == {1}


def max_cut(rng):
    X = cp.Variable((K, K), symmetric=True)
    return cp.sum(cp.multiply(symmetric(rng), X)), [X >> 0, cp.diag(X) == 1]


def not_declared_symmetric(rng):
    X = cp.Variable((K, K))
    return cp.sum(cp.multiply(symmetric(rng), X)), [X >> 0, cp.diag(X) == 1]


def with_a_constant_corner(rng):
    """Shor's relaxation, whose vector has a quadratic cost and a norm."""
    X = cp.Variable((K, K), symmetric=True)
    x = cp.Variable((K, 1))
    cost = cp.sum(cp.multiply(symmetric(rng), X)) + cp.sum_squares(x - 1)
    lifted = cp.bmat([[X, x], [x.T, np.ones((1, 1))]])
    return cost, [lifted >> 0, cp.diag(X) <= 1, cp.norm(x) <= 2]


def shifted_by_a_free_variable(rng):
    X = cp.Variable((K, K), symmetric=True)
    t = cp.Variable()
    cost = cp.sum(cp.multiply(symmetric(rng), X)) + 100 * t**2 - 300 * t
    return cost, [X >> t * np.eye(K), cp.trace(X) <= K, X[0, 1] + t >= 0.3]


def two_matrices(rng):
    X = cp.Variable((K, K), PSD=True)
    Y = cp.Variable((K - 3, K - 3), PSD=True)
    cost = cp.trace(symmetric(rng) @ X) + cp.trace(symmetric(rng, K - 3) @ Y)
    return cost, [cp.diag(X)[3:] + cp.diag(Y) == 1, cp.diag(X)[:3] == 2]


@pytest.mark.slow_except("with_a_constant_corner")
@pytest.mark.parametrize(
    "model",
    [
        max_cut,
        not_declared_symmetric,
        with_a_constant_corner,
        shifted_by_a_free_variable,
        two_matrices,
    ],
)
def test_against_clarabel(rng, model):
    cost, constraints = model(rng)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    expected = problem.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    duals = [constraint.dual_value for constraint in constraints]
    assert problem.solve(Gordax()) == pytest.approx(expected, rel=1e-7)
    assert problem.status == "optimal"
    for constraint, dual in zip(constraints, duals, strict=True):
        assert_allclose(constraint.dual_value, dual, atol=2e-3, rtol=1e-3)


@pytest.mark.slow
def test_bounded_and_soft_entries_with_an_exact_gap(rng):
    """The dense factorisation has the same central path."""

    def model(X, limit):
        constraints = [
            gx.psd(X),
            gx.equal(jnp.diag(X), 1),
            gx.at_most(X[0, 0] + X[1, 2], 1.2),
        ]
        constraints += [
            gx.between(-limit, X[0, 1:4], limit),
            gx.at_most(X[5, 6], 0, penalty=2),
        ]
        return jnp.sum(W * X), constraints

    def solution(solver):
        def X(limit):
            return gx.minimize(model, gx.Symmetric(K), limit, solver, gap=0.1).variables

        return jax.jvp(X, [0.2], [1.0])

    W = symmetric(rng)
    dense = gx.PredictorCorrector(linear_solver=lx.Cholesky())
    assert_allclose(solution(None), solution(dense), atol=1e-6)


@pytest.mark.slow
def test_a_sum_of_squares(rng):
    problem = sum_of_squares(rng, unknowns=3).in_cvxpy
    expected = problem.solve(cp.CLARABEL)
    assert problem.solve(Gordax()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_certificates(rng):
    X = cp.Variable((K, K), PSD=True)
    infeasible = cp.Problem(cp.Minimize(0), [cp.diag(X) == 1, X[0, 1] == 2])
    unbounded = cp.Problem(cp.Maximize(X[1, 1]), [X[0, 0] == 1])
    for problem, status in ((infeasible, "infeasible"), (unbounded, "unbounded")):
        problem.solve(Gordax())
        assert problem.status == status
