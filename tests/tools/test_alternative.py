"""Theorem 1 as a tool. Each answer is checked in NumPy, and excludes the other."""

import jax
import numpy as np
import pytest
from problems import least_depth, pack

import gordax as gx


def assert_answer(answer, C, B, cones, slack=0.0):
    if answer.feasible:
        assert least_depth(cones, answer.z) > 0 and not np.any(answer.u)
        assert (
            np.abs(C @ answer.z + B @ answer.y).max() < 1e-11 * np.abs(answer.z).max()
        )
    else:
        assert least_depth(cones, answer.u @ C, dual=True) >= -slack
        assert np.abs(answer.u @ B).max() < 1e-12 and not np.any(answer.z)
        assert np.linalg.norm(answer.u @ C) > 1e-3


def test_random_systems_fall_on_both_sides(rng):
    C = rng.normal(size=(40, 6, 10))
    B = rng.normal(size=(40, 6, 1))
    sides = set()
    for k in range(40):
        answer = gx.alternative(C[k], B[k])
        assert_answer(answer, C[k], B[k], [gx.Nonnegative(10)])
        sides.add(bool(answer.feasible))
    assert sides == {True, False}


@pytest.mark.parametrize("room", [0.0, 1e-5])
def test_feasible_only_on_the_boundary_or_barely(rng, room):
    C = rng.normal(size=(6, 10))
    B = np.eye(6)[:, 1:2]
    C[0, :6], C[0, 6:], C[0, 0] = 0, np.abs(C[0, 6:]), -room
    C[1:, 5] = -C[1:, :5] @ np.ones(5)
    answer = gx.alternative(C, B)
    assert answer.feasible == (room > 0)
    assert_answer(answer, C, B, [gx.Nonnegative(10)], slack=1e-7)


def test_lyapunov_inequality_under_vmap_and_jvp():
    """`Z = (P, −AᵀP − PA)` can be definite exactly when `A` is stable."""
    basis = [np.diag([1.0, 0]), (1 - np.eye(2)) / 2**0.5, np.diag([0, 1.0])]

    def system(shift):
        A = np.array([[shift, 5.0], [-1, shift]])
        return np.vstack(
            [np.eye(3), np.transpose([-pack(A.T @ E + E @ A) for E in basis])]
        )

    C = -np.eye(6)
    cones = [gx.PSD(2)] * 2
    B = np.stack([system(shift) for shift in (-0.1, 0.1, -0.1 + 1e-5, -0.1 - 1e-5)])

    def decide(B):
        def find(B):
            answer = gx.alternative(C, B, cones)
            return answer.y, answer

        return jax.jvp(find, (B,), (system(1.0) - system(0.0),), has_aux=True)

    y, slopes, answers = jax.jit(jax.vmap(decide))(B)
    assert list(answers.feasible) == [True, False, True, True]
    for k in (0, 1):
        assert_answer(jax.tree.map(lambda v, k=k: v[k], answers), C, B[k], cones)
    np.testing.assert_allclose(slopes[0], (y[2] - y[3]) / 2e-5, 1e-3, 1e-4)
    assert not np.any(slopes[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones(3),), "C must be a matrix"),
        ((np.ones((2, 3)), np.ones((3, 1))), "B has 3 rows, but C has 2"),
        ((np.ones((2, 3)), None, [gx.PSD(3)]), "cones cover 6 entries"),
        ((np.ones((2, 3)), None, [gx.Exponential]), "must be cones"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        gx.alternative(*arguments)


def test_nan_is_invalid_input():
    with pytest.raises(gx.SolveError, match="invalid"):
        gx.alternative(np.full((6, 10), np.nan), np.ones((6, 1)))
