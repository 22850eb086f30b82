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


@pytest.mark.slow_except(
    "test_lp_1",
    "test_qp_0",
    "test_socp_0",
    "test_sdp_1min",
    "test_expcone_1",
    "test_pcp_1",
)
@pytest.mark.parametrize("case", STANDARD)
def test_standard(case):
    case(solver=Gordax())


@pytest.fixture
def cheapest():
    x = cp.Variable(2)
    total = cp.Parameter(value=1.0)
    constraints = [cp.sum(x) == total, x >= 0]
    return cp.Problem(cp.Minimize(x[0] + 2 * x[1] + 5), constraints), x, total


def test_duals_statistics_and_warm_starts(cheapest):
    (problem, x, total) = cheapest
    solver = Gordax()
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
    x = cp.Variable(400)
    signal = rng.normal(size=400)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [cp.diff(x) >= 0])
    expected = problem.solve(solver=cp.CLARABEL)
    jax.config.update("jax_enable_x64", False)
    try:
        assert_allclose(problem.solve(solver=Gordax()), expected, rtol=1e-7)
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)


def test_new_values_compile_nothing(cheapest, caplog):
    problem, x, total = cheapest
    jax.clear_caches()
    problem.solve(solver=Gordax())
    cold = problem.solver_stats.num_iters
    with jax.log_compiles():
        total.value = 1.01
        problem.solve(solver=Gordax())
        assert problem.solver_stats.num_iters < cold
        for total.value, warm_start in [(0, True), (-1, True), (3, False), (2, True)]:
            problem.solve(solver=Gordax(rtol=1e-9), warm_start=warm_start, max_iter=90)
    assert "Compiling" not in caplog.text
    assert_allclose(x.value, [2, 0], atol=1e-7)


def test_new_zeros_in_a_model_that_is_not_dpp_compile_nothing(rng, caplog):
    x = cp.Variable(200)
    w = cp.Parameter(200)
    signal = rng.normal(size=200)
    constraints = [cp.multiply(w * w[0], x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * signal)), constraints)
    w.value = np.ones(200)
    problem.solve(solver=Gordax(), ignore_dpp=True)
    w.value = np.where(np.arange(200) < 197, 1.0, 0)
    with jax.log_compiles():
        problem.solve(solver=Gordax(), ignore_dpp=True)
    assert "Compiling" not in caplog.text
    expected = np.where(w.value, np.minimum(2 * signal, 1), 2 * signal)
    assert_allclose(x.value, expected, atol=1e-6)


def test_limits_end_as_clarabels_do(cheapest, caplog):
    problem, x, _ = cheapest

    def outcome(solver, **options):
        with pytest.warns(UserWarning, match="inaccurate"):
            problem.solve(solver=solver, warm_start=False, **options)
        return problem.status, problem.solver_stats.num_iters, x.value.shape

    expected = outcome(cp.CLARABEL, max_iter=2)
    assert outcome(Gordax(max_steps=50), max_iter=2) == expected
    assert outcome(Gordax(max_iter=50), max_iters=2) == expected
    assert outcome(Gordax(), time_limit=1e-12) == outcome(cp.CLARABEL, time_limit=1e-12)
    seen = []
    with jax.log_compiles():
        problem.solve(
            solver=Gordax(time_limit=60), callback=lambda k, _: seen.append(k)
        )
    assert problem.status == cp.OPTIMAL and "Compiling" not in caplog.text
    assert seen == list(range(problem.solver_stats.num_iters + 1))
    with pytest.raises(ValueError, match="time_limit must be"):
        problem.solve(solver=Gordax(), time_limit=-1)
    with pytest.raises(ValueError, match="max_iter and max_steps are one option"):
        Gordax(max_iter=1, max_steps=2)


def test_log_det_of_a_plain_variable():
    X = cp.Variable((3, 3))
    # These rows see part of the skew half of X, and leave one direction of it free.
    rows = X @ np.array([1, 2, 3]) == [2, 4, 6]
    problem = cp.Problem(cp.Maximize(cp.log_det(X)), [X >> 0, cp.trace(X) <= 6, rows])
    assert_allclose(problem.solve(solver=Gordax()), 3 * np.log(2), rtol=1e-6)
    assert_allclose(X.value, 2 * np.eye(3), atol=1e-5)


def test_a_failure_gives_its_cause():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1.0, -1])))))
    with pytest.raises(cp.SolverError, match="not positive semidefinite"):
        problem.solve(solver=Gordax())
