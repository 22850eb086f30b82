"""`Gordax` under CVXPY's own tests of a solver, and what those leave out."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

import gordax as gx
from gordax.cvxpy import Gordax

# lp_7 needs another solver installed, and two more need CVXPY's native bounds.
NOT_FOR_US = ("test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
STANDARD = [
    pytest.param(getattr(group, name), id=name)
    for title, group in vars(helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name and name not in NOT_FOR_US
]


@pytest.mark.parametrize("case", STANDARD)
def test_standard(case):
    case(solver=Gordax())


@pytest.fixture
def cheapest():
    x, total = cp.Variable(2), cp.Parameter(value=1.0)
    constraints = [cp.sum(x) == total, x >= 0]
    return cp.Problem(cp.Minimize(x[0] + 2 * x[1] + 5), constraints), x, total


def test_duals_statistics_and_warm_starts(cheapest):
    (problem, x, total), solver = cheapest, Gordax()
    assert_allclose(problem.solve(solver=solver), 6)
    assert_allclose(problem.solution.opt_val, 6)
    assert_allclose(problem.constraints[0].dual_value, -1, atol=1e-7)
    assert_allclose(problem.constraints[1].dual_value, [0, 1], atol=1e-7)
    cold = problem.solver_stats
    assert cold.solver_name == "GORDAX" and cold.solve_time > 0
    assert isinstance(cold.extra_stats, gx.Solution)
    total.value = 1.01
    problem.solve(solver=solver)
    assert_allclose(x.value, [1.01, 0], atol=1e-7)
    assert problem.solver_stats.num_iters < cold.num_iters
    total.value = -1
    assert problem.solve(solver=solver) == np.inf
    total.value = 1
    problem.solve(solver=solver, warm_start=False)
    assert problem.solver_stats.num_iters == cold.num_iters


def test_options(cheapest):
    problem, x, _ = cheapest
    problem.solve(solver=Gordax(gap=1.0), gap=0.1)
    assert_allclose(x.value * problem.constraints[1].dual_value, 0.05, rtol=1e-4)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Gordax(max_steps=1))
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(ValueError, match="no option eps"):
        problem.solve(solver=Gordax(), eps=1e-3)


def test_unbounded():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x[0] == x[1], x >= 0])
    assert problem.solve(solver=Gordax()) == np.inf
    assert problem.status == cp.UNBOUNDED


def test_geometric_program():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [x[0] + 4 * x[1] <= 4])
    assert_allclose(problem.solve(solver=Gordax(), gp=True), 1, rtol=1e-6)
    assert_allclose(x.value, [2, 0.5], rtol=1e-4)


def test_large_sparse_problem_in_float64_with_x64_off(rng):
    x, signal = cp.Variable(400), rng.normal(size=400)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [cp.diff(x) >= 0])
    expected = problem.solve(solver=cp.CLARABEL)
    jax.config.update("jax_enable_x64", False)
    try:
        assert_allclose(problem.solve(solver=Gordax()), expected, rtol=1e-7)
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
