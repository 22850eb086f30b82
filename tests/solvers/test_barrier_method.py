"""The primal barrier method's guarantees, and the tools for sets given by a barrier."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import with_fault
from problems import clarabel_solve
from trajectories import trajectory

import gordax as gx


def test_invariant_rate_and_bound(rng):
    """From a given point very near the boundary."""
    G = rng.normal(size=(30, 10))
    c = rng.normal(size=10)
    h = rng.uniform(1, 2, 30)
    h[0] = 1e-6
    problem = gx.Problem(c, G=G, h=h)
    start = gx.Guess(np.zeros(10))
    task, states = trajectory(problem, gx.BarrierMethod(finish=False), 1200, init=start)
    program = task.program
    theta = 30
    states = [state.iterate for state in states]
    main = [state for state in states if state.t > 0]
    assert np.all(states[0].point.x == 0) and 100 < len(states) - len(main) < 300
    for state in main:
        rows = program.G / state.point.s[:, None]
        gradient = state.t * program.c + rows.sum(0)
        assert np.linalg.norm(np.linalg.lstsq(rows.T, gradient)[0]) <= 0.1
    times = np.unique([state.t for state in main])
    assert np.all(times[1:] / times[:-1] >= 1 + 1 / (1 + 10 * theta**0.5))
    optimum = (
        clarabel_solve(dict(c=c, G=G, h=h), tolerance=1e-12).obj_val * task.scale.cost
    )
    for k, state in enumerate(main):
        error = program.c @ state.point.x - optimum
        assert 0 < error <= 2 * (theta + 0.03) / state.t
        assert k <= 2 * (1 + 10 * theta**0.5) * np.log(
            2 * (theta + 0.03) / (times[0] * error)
        )


def test_minimum_over_a_ball_and_its_derivative():
    def least(radius, c):
        def barrier(x):
            return -jnp.log(radius**2 - (x - 1) @ (x - 1))

        solution = gx.minimize_over(c, barrier, 1, [1.5, 1.0])
        return solution.x, solution

    c = np.array([3.0, 4.0])
    unit = np.array([0.6, 0.8])
    (by_radius, by_cost), solution = jax.jit(jax.jacrev(least, (0, 1), has_aux=True))(
        2.0, c
    )
    np.testing.assert_allclose(solution.x, 1 - 2 * unit, atol=1e-7)
    assert 0 < solution.objective + 3 <= solution.gap * 1.001 < 1e-7
    np.testing.assert_allclose(by_radius, -unit, atol=1e-6)
    np.testing.assert_allclose(
        by_cost, -0.4 * (np.eye(2) - np.outer(unit, unit)), atol=1e-6
    )


def test_centre_of_a_barrier():
    def centre(width):
        def barrier(x):
            return -2 * jnp.log(x[0]) - jnp.log(width - x[0])

        return gx.analytic_center(barrier, 3, [1e-6])[0]

    widths = np.array([3.0, 3e4])
    centres, slopes = jax.vmap(jax.value_and_grad(centre))(widths)
    np.testing.assert_allclose(centres, 2 * widths / 3, 1e-7)
    np.testing.assert_allclose(slopes, 2 / 3, 1e-7)


def test_centre_of_a_problem():
    d = with_fault("none")
    x = np.asarray(gx.analytic_center(gx.Problem(**d, P=np.eye(8))))
    gradient = (
        1 / (d["h"] - d["G"] @ x) @ d["G"] + 1 / (d["ub"] - x) - 1 / (x - d["lb"])
    )
    np.testing.assert_allclose(d["A"] @ x, d["b"], atol=1e-12)
    np.testing.assert_allclose(
        gradient @ np.linalg.pinv(d["A"]) @ d["A"], gradient, atol=1e-6
    )
    with pytest.raises(gx.SolveError):
        gx.analytic_center(gx.Problem(**with_fault("ray")))


def half_line(x):
    return -jnp.log(x[0])


def test_unbounded_set_ends_early():
    with pytest.raises(gx.SolveError, match="inaccurate|stalled") as error:
        gx.minimize_over([1.0], half_line, 1, [1.0])
    assert error.value.solution.steps < 400


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1.0], half_line, 0, [1.0]), "degree must be"),
        (([1.0], half_line, 1, [-1.0]), "not inside"),
        (([1.0, 2.0], half_line, 1, [1.0]), "c has shape"),
    ],
)
def test_bad_set(arguments, words):
    with pytest.raises(ValueError, match=words):
        gx.minimize_over(*arguments)
