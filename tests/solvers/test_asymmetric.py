"""The guarantees of the methods of Nesterov (2008), and how they fail."""

import jax
import numpy as np
import pytest
import scipy.linalg
from problems import clarabel_solve, depth, interior
from trajectories import paper_lp, trajectory

import gordax as gx

OMEGA = 1 - np.log(2)
PROBLEM = gx.Problem.standard(*paper_lp(30, 0))
NU = 61


def test_feasible_potential_falls():
    """From a given strictly feasible start, which is kept."""
    c, A, b = paper_lp(30, 0)
    x = np.asarray(clarabel_solve(dict(c=0 * c, A=A, b=b, lb=0.0)).x)
    guess = gx.Guess(x, z=c)
    task, states = trajectory(
        PROBLEM, gx.PotentialReduction(finish=False), 150, init=guess
    )
    points = [jax.device_get(task.scale.to_user(s.iterate)) for s in states]
    np.testing.assert_array_equal(points[0].x, x)
    for p in points:
        assert np.abs(np.r_[A @ p.s - b, c + p.y @ A - p.z]).max() < 1e-10
    values = [NU * np.log(p.s @ p.z) - np.log(p.s * p.z).sum() for p in points]
    assert np.all(np.diff(values) <= -OMEGA)


def residual_map(task):
    """The matrix that takes `(s, z, τ)` and the free variables to the residual."""
    program = task.program
    G = np.diag(program.G.values)
    m, n = program.A.shape
    zero = np.zeros((30, 30))
    null = scipy.linalg.null_space(program.A)
    x = np.linalg.pinv(program.A) @ program.b
    dual = np.linalg.solve(G, np.c_[program.c, program.A.T])
    return np.block(
        [
            [np.eye(n), zero, (G @ x)[:, None], G @ null, np.zeros((n, m))],
            [zero, np.eye(n), dual[:, :1], np.zeros((n, n - m)), dual[:, 1:]],
            [np.zeros(2 * n), program.c @ x, program.c @ null, program.b],
        ]
    )


def parts(w):
    return np.r_[w.point.s, w.point.z, w.tau], np.r_[w.primal, w.dual, w.gap]


@pytest.mark.slow_except("long-25")
@pytest.mark.parametrize(("rule", "most"), [("damped", 150), ("long", 25)])
def test_quadratic_potential_falls(rule, most):
    task, states = trajectory(
        PROBLEM, gx.QuadraticPotential(rule=rule, finish=False), most
    )
    matrix = residual_map(task)
    values = []
    across = scipy.linalg.null_space(matrix[:, NU:].T)
    for state in states:
        v, r = parts(state.iterate)
        np.testing.assert_allclose(
            r @ across, matrix[:, :NU] @ v @ across, atol=1e-12 * v.max()
        )
        values.append(NU * np.log(np.linalg.norm(r)) - np.log(v).sum())
    assert np.all(np.diff(values) <= -OMEGA)


@pytest.mark.slow_except("corrected-0.75")
@pytest.mark.parametrize(
    ("rule", "width"), [("uncorrected", 1 / 9), ("straight", 0.75), ("corrected", 0.75)]
)
def test_path_keeps_its_neighbourhood_and_pace(rule, width):
    task, states = trajectory(PROBLEM, gx.AsymmetricPath(rule=rule, finish=False), 200)
    matrix = residual_map(task)

    def gradient(state):
        v, r = parts(state.iterate.w)
        return r @ matrix - np.pad(1 / v, (0, 30))

    thetas = []
    mus = np.array([state.iterate.mu for state in states])
    for state in states:
        # Further on, rounding in this check is larger than what it measures.
        if state.iterate.mu > 1e-6:
            left = gradient(state) - state.iterate.mu * gradient(states[0])
            assert np.abs(left[NU:]).max() < 1e-9
            thetas.append(np.linalg.norm(left[:NU] * parts(state.iterate.w)[0]))
    assert max(thetas) <= width + 1e-4 and np.median(thetas) > 0.9 * width
    assert np.all(1 - mus[1:] / mus[:-1] >= 5 / (4 + 36 * NU**0.5))
    assert len(states) < dict(uncorrected=200, straight=75, corrected=50)[rule]


@pytest.mark.parametrize(
    "kind",
    [gx.PotentialReduction, gx.QuadraticPotential, gx.AsymmetricPath, gx.BarrierMethod],
)
def test_an_unknown_rule(kind):
    with pytest.raises(ValueError, match="rule must be one of"):
        kind(rule="fast")


def test_barriers_are_the_papers(rng):
    power = gx.AsymmetricPower(0.3)
    exponential = gx.AsymmetricExponential()
    a = 0.3
    x, y, z = s = interior(rng, power)
    np.testing.assert_allclose(
        power.barrier(s), -np.log((x**0.6 * y**1.4 - z**2) * x * y)
    )
    x, y, z = s = interior(rng, power, dual=True)
    square = (x / a) ** 0.6 * (y / (1 - a)) ** 1.4
    expected = -np.log((square - z**2) * x * y / (a * (1 - a)))
    np.testing.assert_allclose(power.dual().barrier(s), expected)
    s = interior(rng, exponential, dual=True)
    expected = -np.log(depth(exponential, s, dual=True) * -s[0] * s[2])
    np.testing.assert_allclose(exponential.dual().barrier(s), expected)
