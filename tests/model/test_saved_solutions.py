"""Solutions that earlier releases saved open whole. They are never to be written anew."""

import pickle
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import gordax as gx

FOLDER = Path(__file__).with_name("saved")


def assert_is_the_saved_solution(solution):
    """That of `min x₀ + 2x₁` subject to `x₀ + x₁ = 1`, `x₀ ≤ ¾` and `x ≥ 0`."""
    assert gx.status_name(solution.status) == "optimal"
    np.testing.assert_allclose(solution.x, [0.75, 0.25], atol=1e-7)
    np.testing.assert_allclose(solution.y, [-2], atol=1e-7)
    np.testing.assert_allclose(solution.z_u, [1], atol=1e-7)
    np.testing.assert_allclose(solution.objective, 1.25, atol=1e-7)
    np.testing.assert_allclose(
        solution.history.objective[solution.steps], 1.25, atol=1e-7
    )
    assert solution.stats is None


def test_leaves_that_equinox_saved():
    other = gx.Problem(
        [2.0, 1.0], A=[[1.0, 1.0]], b=[3.0], C=[[1.0, 0.0]], u=[1.0], lb=0
    )
    like = gx.solve(other, history=True, max_steps=12)
    assert_is_the_saved_solution(
        eqx.tree_deserialise_leaves(FOLDER / "solution.eqx", like)
    )


@pytest.mark.parametrize("commit", ["5ce8bab", "86f4f59"])
def test_a_pickle(commit):
    saved = (FOLDER / f"solution_{commit}.pickle").read_bytes()
    assert_is_the_saved_solution(pickle.loads(saved))
