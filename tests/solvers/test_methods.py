"""What every method gets from the parts that they share, the finish among them."""

import functools

import jax
import numpy as np
import pytest
from hard_cases import FAULTS, with_fault
from problems import (
    assert_farkas,
    assert_ray,
    clarabel_solve,
    duality_gap,
    random_data,
    residuals,
)

import gordax as gx

METHODS = {
    "GordanNewton": gx.GordanNewton(),
    "PotentialReduction": gx.PotentialReduction(rule="long"),
    "QuadraticPotential": gx.QuadraticPotential(),
    "AsymmetricPath": gx.AsymmetricPath(),
    "BarrierMethod": gx.BarrierMethod(rule="long"),
    "DomainDriven": gx.DomainDriven(),
}
SINGULAR = np.diag(np.r_[0, np.ones(7)]) + np.pad(np.ones((7, 7)), (1, 0))


@functools.cache
def every_fault():
    return [with_fault(fault) for fault in FAULTS]


def solve_all(solver, P, gap):
    def loss(data):
        solution = gx.solve(gx.Problem(**data, P=P), solver, gap=gap, throw=False)
        return solution.x @ np.arange(8.0), solution

    batch = jax.tree.map(lambda *v: np.stack(v), *every_fault())
    found = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch))
    return [jax.tree.map(lambda v, k=k: v[k], found) for k in range(len(FAULTS))]


@functools.cache
def by_default():
    return solve_all(None, SINGULAR, 1e-3)


@pytest.mark.slow_except("GordanNewton-linear")
@pytest.mark.parametrize("quadratic", [False, True], ids=["linear", "quadratic, gap"])
@pytest.mark.parametrize("name", METHODS)
def test_every_fault_is_solved_or_proved(name, quadratic):
    P, gap = (SINGULAR, 1e-3) if quadratic else (None, None)
    results = zip(FAULTS.values(), solve_all(METHODS[name], P, gap), strict=True)
    for k, (status, (gradient, solution)) in enumerate(results):
        data = every_fault()[k] | (dict(P=P) if quadratic else {})
        if status in ("infeasible", "unbounded"):
            (assert_farkas if status == "infeasible" else assert_ray)(data, solution)
            assert not any(np.any(slope) for slope in gradient.values())
            continue
        assert gx.status_name(solution.status) == (status if gap else "optimal")
        landed = gap if gap and status == "optimal" else 0
        assert max(residuals(data, solution)) < 1e-5
        best = clarabel_solve(data).obj_val
        assert abs(solution.objective - best) < landed + 1e-6 * (1 + abs(best))
        if landed:
            np.testing.assert_allclose(duality_gap(data, solution), gap, 1e-4)
            expected = by_default()[k][0]["c"]
            np.testing.assert_allclose(gradient["c"], expected, 1e-4, 1e-6)


@pytest.mark.slow_except("BarrierMethod")
@pytest.mark.parametrize("name", ["GordanNewton", "BarrierMethod"])
def test_a_problem_with_no_inequality(name):
    problem = gx.Problem([1.0, 1.0], A=[[1.0, 1.0]], b=[2.0])
    np.testing.assert_allclose(gx.solve(problem, METHODS[name]).objective, 2)


def test_the_limit_and_the_history_cover_the_start(rng):
    data = random_data(rng, [gx.Nonnegative(12)], 6, 2)
    rows = []
    run = functools.partial(gx.solve, gx.Problem(**data), gx.PotentialReduction())
    whole = run(history=True, callback=lambda *row: rows.append(row))
    assert [step for step, _ in rows] == list(range(whole.steps + 1))
    np.testing.assert_allclose(whole.history.gap[whole.steps], whole.gap)
    short = run(max_steps=2, throw=False)
    assert short.status == gx.Status.max_steps and short.steps == 2


def test_a_domains_gap_is_shown_in_its_own_units():
    problem = gx.DomainProblem(
        [0, 1], np.eye(2), np.zeros(2), gx.sets.ExpEpigraph(), A_eq=[[1, 0]], b_eq=[1]
    )
    gaps = []
    found = gx.solve(
        problem, gap=0.01, history=True, callback=lambda _, p: gaps.append(p.gap)
    )
    np.testing.assert_allclose(
        [gaps[-1], found.history.gap[found.steps], found.gap], 0.01
    )
