"""Bounds and shifts are taken out of a large conic form, and put back in its solution."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gordax.cvxpy import Gordax
from gordax.cvxpy.form import ConicForm
from gordax.cvxpy.reduction import Reduction

N = 150


def smoothing(target, weight=1):
    x = cp.Variable(N)
    cost = cp.sum_squares(2 * x - target) + cp.sum_squares(cp.diff(x))
    constraints = [
        x >= -0.5,
        x <= 0.3,
        x[:20] <= 0.2,
        weight * x[0] + cp.sum(x[1:]) == 1,
    ]
    return cp.Problem(cp.Minimize(cost), constraints)


def conic_form(problem):
    return ConicForm.of(problem.get_problem_data(Gordax())[0])


def test_the_solution_is_that_of_the_conic_form(rng):
    problem = smoothing(rng.normal(size=N))
    form = conic_form(problem)
    reduced = Reduction(form).problem()
    assert reduced.c.size == form.c.size - N and reduced.h.size == 20

    expected = problem.solve(cp.CLARABEL)
    assert problem.solve(Gordax()) == pytest.approx(expected, rel=1e-7)
    found = problem.solver_stats.extra_stats
    duals = np.r_[found.y, found.z]
    assert_allclose(form.P @ found.x + form.c + form.A.T @ duals, 0, atol=1e-7)
    assert_allclose(form.A @ found.x + np.r_[0 * found.y, found.s], form.b, atol=1e-7)
    assert found.z.min() >= 0 and found.s @ found.z < 1e-6


def test_a_certificate_is_one_of_the_conic_form(rng):
    feasible = smoothing(rng.normal(size=N))
    (x,) = feasible.variables()
    problem = cp.Problem(
        feasible.objective, [*feasible.constraints, x[30] + x[31] >= 1]
    )
    form = conic_form(problem)
    problem.solve(Gordax())
    assert problem.status == "infeasible"
    found = problem.solver_stats.extra_stats
    duals = np.r_[found.y, found.z]
    assert_allclose(form.A.T @ duals, 0, atol=1e-9)
    assert form.b @ duals == pytest.approx(-1)


def test_a_parameter_that_passes_through_zero_compiles_nothing(rng, caplog):
    weight = cp.Parameter(value=1.0)
    problem = smoothing(rng.normal(size=N), weight)
    problem.solve(Gordax())
    cold_steps = problem.solver_stats.num_iters
    for weight.value in (0.0, 0.01):
        with jax.log_compiles():
            found = problem.solve(Gordax())
        assert "Compiling" not in caplog.text
    assert problem.solver_stats.num_iters < cold_steps
    assert found == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-7)
