"""`init=` for the default solver: it saves steps, and a bad guess costs few."""

import functools

import jax
import numpy as np
import pytest
from problems import random_data

import gordax as gx

FAMILIES = {
    "QP": ([gx.Nonnegative(30)], True, None),
    "cones with a gap": ([gx.Nonnegative(10), *[gx.SecondOrder(5)] * 4], False, 1e-4),
}


def batch(family, first_seed):
    cones, quadratic, _ = FAMILIES[family]
    seeds = range(first_seed, first_seed + 16)
    members = [
        random_data(np.random.default_rng(s), cones, 20, 5, quadratic) for s in seeds
    ]
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


@functools.cache
def solver_for(family):
    cones, _, gap = FAMILIES[family]

    def run(data, guess):
        return gx.solve(
            gx.Problem(**data, cones=cones), gap=gap, init=guess, throw=False
        )

    return jax.jit(jax.vmap(run))


def as_guess(solution, factor=1.0):
    x, s, y, z = (factor * np.asarray(getattr(solution, name)) for name in "xsyz")
    return gx.Guess(x, s=s, y=y, z=z)


def cold(family, data):
    """A guess of NaN is ignored, so this needs no second compilation."""
    x, s, y = (np.nan * data[name] for name in "chb")
    return solver_for(family)(data, gx.Guess(x, s=s, y=y, z=s))


def steps_from(family, data, guess):
    warm = solver_for(family)(data, guess)
    expected = cold(family, data)
    assert np.all(warm.status == expected.status)
    solved = np.asarray(expected.status == gx.Status.optimal)
    np.testing.assert_allclose(warm.x[solved], expected.x[solved], atol=1e-4)
    return np.asarray(warm.steps), np.asarray(expected.steps)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("names", "change", "share"),
    [("c", 0, 0.3), ("c", 0.01, 0.5), ("cAbGh", 0.01, 0.7), ("cAbGh", 0.1, 1.0)],
)
def test_nearby_problem(rng, family, names, change, share):
    old = batch(family, 0)
    new = old | {
        k: old[k] * (1 + change * rng.uniform(-1, 1, old[k].shape)) for k in names
    }
    warm, expected = steps_from(family, new, as_guess(cold(family, old)))
    assert warm.mean() <= share * expected.mean()
    assert np.all(warm <= 1.3 * expected)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("factor", [1.0, -1.0, 1e-6, 1e6])
def test_bad_guess(family, factor):
    guess = as_guess(cold(family, batch(family, 100)), factor)
    warm, expected = steps_from(family, batch(family, 0), guess)
    assert np.all(warm <= 1.3 * expected)


@pytest.mark.slow_except("solver0")
@pytest.mark.single
@pytest.mark.parametrize(
    "solver", [gx.PredictorCorrector(), gx.GordanNewton(finish=False)]
)
def test_a_scan_carries_a_solution_from_a_blank_one(solver):
    def problem(target):
        return gx.Problem(-target, C=np.ones((1, 3)), l=1.0, u=1.0, lb=0.0)

    def tick(last, target):
        now = gx.solve(problem(target), solver, gap=1e-2, init=last, throw=False)
        return now, now

    targets = np.linspace([0.1, 0.5, 0.3], [0.1, 0.52, 0.3], 4)
    blank = gx.Solution.blank(problem(targets[0]))
    _, run = jax.lax.scan(tick, blank, targets)
    first = gx.solve(problem(targets[0]), solver, gap=1e-2)
    assert np.all(run.status == gx.Status.optimal) and run.steps[0] == first.steps
    np.testing.assert_allclose(run.x[0], first.x, atol=1e-5)
    assert np.all(run.steps[1:] <= first.steps / 2)
    assert gx.Solution.blank(problem(targets)).z_u.shape == (4, 1)
