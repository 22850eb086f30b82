"""Every solver on one problem with every basic cone, against Clarabel."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from problems import (
    assert_farkas,
    clarabel_solve,
    duality_gap,
    least_depth,
    random_data,
    residuals,
)

import gordax as gx

PLAIN = [
    gx.Exponential(),
    gx.Nonnegative(3),
    gx.SecondOrder(3),
    gx.Power(0.3),
    gx.PSD(2),
]
PAIRED = [gx.AsymmetricExponential(), *PLAIN[1:3], gx.AsymmetricPower(0.3), PLAIN[4]]
"""The same cones, with barriers that are not conjugate."""

SOLVERS = {
    "PredictorCorrector": (gx.PredictorCorrector(), PLAIN),
    "GordanNewton": (gx.GordanNewton(finish=False), PLAIN),
    "GordanPath": (gx.GordanPath(finish=False), PAIRED),
    "PotentialReduction": (gx.PotentialReduction(finish=False), PLAIN),
    "QuadraticPotential": (gx.QuadraticPotential(finish=False), PLAIN),
    "AsymmetricPath": (gx.AsymmetricPath(finish=False), PAIRED),
    "BarrierMethod": (gx.BarrierMethod(finish=False), PLAIN),
}
LEAVE_CERTIFICATES_TO_THE_FINISH = ["QuadraticPotential", "AsymmetricPath"]
WEIGHTS = np.random.default_rng(0).normal(size=7)


def instance(seed):
    """Data with a free variable and an idle row, and a direction in which to move them."""
    rng = np.random.default_rng(seed)
    data = random_data(rng, PLAIN, 7, 2, bounds=True)
    data["lb"][0] = -np.inf
    data["ub"][0] = np.inf
    data["ub"][1] = np.inf
    return data, {name: rng.normal(size=value.shape) for name, value in data.items()}


def moved(data, direction, length):
    return {name: data[name] + length * direction[name] for name in data}


def along(gradient, direction):
    return sum(np.vdot(gradient[name], direction[name]) for name in direction)


@functools.cache
def differentiated(name, finish=False):
    """A loss with its solution, and its gradient in the data and the gap."""
    solver, cones = SOLVERS[name]
    if finish:
        solver = dataclasses.replace(solver, finish=True)

    def loss(data, gap):
        solution = gx.solve(
            gx.Problem(**data, cones=cones), solver, gap=gap, throw=False
        )
        return WEIGHTS @ solution.x, solution

    return jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))


def usual_gap(name):
    """A Gordan solver is given one, so that all of its tests share a compilation."""
    return 1e-8 if "Gordan" in name else None


def assert_inside(solution):
    assert solution.status == gx.Status.optimal
    assert least_depth(PLAIN, solution.s) > 0
    assert least_depth(PLAIN, solution.z, dual=True) > 0


@pytest.mark.slow_except("PredictorCorrector")
@pytest.mark.parametrize("name", SOLVERS)
def test_solution_and_gradient(name):
    run = differentiated(name)
    gap = usual_gap(name)
    for seed in range(4):
        data, direction = instance(seed)
        expected = clarabel_solve(data, PLAIN, 1e-11)
        (_, solution), (gradient, _) = run(data, gap)
        assert_inside(solution)
        np.testing.assert_allclose(solution.objective, expected.obj_val, 1e-7, 1e-7)
        np.testing.assert_allclose(solution.x, expected.x, atol=5e-5)
        assert max(residuals(data, solution)) < 1e-6
        ends = [run(moved(data, direction, h), gap)[0][0] for h in (3e-4, -3e-4)]
        slope = (ends[0] - ends[1]) / 6e-4
        np.testing.assert_allclose(along(gradient, direction), slope, 3e-3, 1e-3)


@pytest.mark.slow_except("PredictorCorrector")
@pytest.mark.parametrize("name", SOLVERS)
def test_crossed_bounds_are_proved_infeasible(name):
    data, direction = instance(3)
    data["ub"][2] = data["lb"][2] - 1
    gap = usual_gap(name)
    (_, solution), (gradient, _) = differentiated(name)(data, gap)
    assert np.all(np.isfinite(solution.x)) and np.isfinite(along(gradient, direction))
    if name in LEAVE_CERTIFICATES_TO_THE_FINISH:
        assert solution.status == gx.Status.inaccurate
        (_, solution), (gradient, _) = differentiated(name, finish=True)(data, gap)
    assert_farkas(data, solution, PLAIN)
    assert along(gradient, direction) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GordanNewton", "GordanPath"])
def test_gordan_lands_on_the_gap(name):
    run = differentiated(name)
    for seed, gap in enumerate([1.0, 1e-2, 1e-6, 1e-6]):
        data, direction = instance(seed)
        (_, solution), (gradient, by_gap) = run(data, gap)
        assert_inside(solution)
        np.testing.assert_allclose(duality_gap(data, solution), gap, 1e-5)
        assert max(residuals(data, solution)) < 1e-10
        assert np.all((data["lb"] < solution.x) & (solution.x < data["ub"]))
        ends = [
            run(moved(data, direction, h), gap * (1 + h))[0][0] for h in (1e-5, -1e-5)
        ]
        slope = along(gradient, direction) + gap * by_gap
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, 1e-4)
