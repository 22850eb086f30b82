"""The default solver against Clarabel, and the point with the exact gap."""

import jax
import numpy as np
import pytest
from problems import clarabel_solve, duality_gap, least_depth, random_data, residuals

import gordax as gx

MIXED = [
    gx.Exponential(),
    gx.PSD(3),
    gx.Nonnegative(3),
    gx.SecondOrder(4),
    gx.Power(0.3),
    gx.PSD(4),
    gx.Exponential(),
    gx.Nonnegative(2),
    gx.Power(0.8),
]
FAMILIES = {
    "lp": ([gx.Nonnegative(24)], dict()),
    "mixed": (MIXED, dict(quadratic=True, bounds=True)),
}
GAPS = np.array([10, 1, 1e-2, 1e-4, 1e-6] * 2)


def members(family):
    cones, options = FAMILIES[family]
    rng = np.random.default_rng(1)
    data = [random_data(rng, cones, 12, 3, **options) for _ in GAPS]
    return [(d, gx.Problem(**d, cones=cones)) for d in data], cones


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_clarabel_in_as_few_steps(family):
    (problems, cones) = members(family)
    ours = 0
    theirs = 0
    for data, problem in problems:
        solution = gx.solve(problem)
        peer = clarabel_solve(data, cones)
        assert solution.objective == pytest.approx(peer.obj_val, rel=1e-6, abs=1e-6)
        assert max(residuals(data, solution)) < 1e-6
        assert least_depth(cones, solution.s) > 0
        assert least_depth(cones, solution.z, dual=True) > 0
        ours = ours + solution.steps
        theirs = theirs + peer.iterations
    assert ours <= 1.3 * theirs


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gap_is_exact(family):
    problems, cones = members(family)
    for gap, (data, problem) in zip(GAPS, problems, strict=True):
        solution = gx.solve(problem, gap=gap)
        assert duality_gap(data, solution) == pytest.approx(gap, rel=1e-5)
        assert solution.gap == pytest.approx(gap, rel=1e-5)
        assert max(residuals(data, solution)) < 1e-10
        assert least_depth(cones, solution.s) > 0
        assert least_depth(cones, solution.z, dual=True) > 0


def test_the_point_is_on_the_central_path():
    (_, problem), *_ = members("lp")[0]
    solution = gx.solve(problem, gap=0.24)
    np.testing.assert_allclose(solution.s * solution.z, 0.01, rtol=1e-6)


def test_new_data_compile_nothing(caplog):
    first, second, *_ = (problem for _, problem in members("lp")[0])
    gx.solve(first, gap=0.1)
    with jax.log_compiles():
        gx.solve(second, gap=0.2, rtol=1e-6, max_steps=50)
        assert "Compiling" not in caplog.text
        jax.jit(lambda v: v + 1)(1.0)
        assert "Compiling" in caplog.text


def test_the_step_limit_raises_with_the_best_point():
    (data, problem), *_ = members("lp")[0]
    with pytest.raises(gx.SolveError, match="step limit") as caught:
        gx.solve(problem, max_steps=4)
    solution = caught.value.solution
    assert solution.status == gx.Status.max_steps and solution.steps == 4
    assert max(residuals(data, solution)) < 1


def test_a_run_can_be_watched_and_stopped(capsys):
    (_, problem), *_ = members("lp")[0]
    solution = gx.solve(
        problem,
        verbose=True,
        history=True,
        callback=lambda step, progress: step == 5,
        throw=False,
    )
    jax.effects_barrier()
    assert solution.status == gx.Status.max_steps and solution.steps == 5
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["step", "objective", "gap"]
    printed = np.array([row.split()[:2] for row in rows], float)
    np.testing.assert_array_equal(printed[:, 0], np.arange(6))
    np.testing.assert_allclose(printed[:, 1], solution.history.objective[:6], 1e-7)
    assert np.isnan(solution.history.gap[6:]).all()
