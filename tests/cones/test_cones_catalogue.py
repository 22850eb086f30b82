"""Each catalogue cone solves a problem from its field, and has the right derivative."""

import functools

import jax
import numpy as np
import pytest
from catalogue import GROUPS, side_by_side

import gordax as gx

CASES = [(name, k) for name, group in GROUPS.items() for k in range(len(group))]


@functools.cache
def solved(name):
    rng = np.random.default_rng(0)
    examples = [make(rng) for make in GROUPS[name]]
    data = side_by_side(examples)
    dc, dh = (0.1 * rng.normal(size=len(data[key])) for key in "ch")

    @jax.jit
    def along(t, gap):
        def solution(t):
            moved = data | dict(c=data["c"] + t * dc, h=data["h"] + t * dh)
            result = gx.solve(gx.Problem(**moved), gap=gap, throw=False)
            return result.x, result.status == gx.Status.optimal

        return jax.jvp(solution, (t,), (1.0,), has_aux=True)

    runs = [
        along(t, gap) for t, gap in ((0.0, 1e-6), (0.0, 0.1), (1e-4, 0.1), (-1e-4, 0.1))
    ]
    assert all(optimal for *_, optimal in runs)
    x, _, above, below = (np.asarray(run[0]) for run in runs)
    cuts = np.cumsum([len(example.c) for example in examples])[:-1]
    parts = (
        np.split(v, cuts) for v in (x, np.asarray(runs[1][1]), (above - below) / 2e-4)
    )
    return list(zip(examples, *parts, strict=True))


@pytest.mark.parametrize("name, index", CASES)
def test_optimum_matches_an_independent_answer(name, index):
    example, x, _, _ = solved(name)[index]
    assert example.c @ x == pytest.approx(example.optimum, abs=1e-6)


@pytest.mark.parametrize("name, index", CASES)
def test_derivative_matches_finite_differences(name, index):
    _, _, derivative, difference = solved(name)[index]
    assert np.abs(difference).max() > 1e-3
    np.testing.assert_allclose(derivative, difference, rtol=1e-4, atol=1e-5)
