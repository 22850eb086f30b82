"""`optimal` means that `x` and its gradient are right, and a certificate that it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import gordax as gx

pytestmark = pytest.mark.single

DOUBLE = jax.config.jax_enable_x64
POINT, SLOPE = (1e-7, 1e-5) if DOUBLE else (1e-4, 1e-3)


def names(solution):
    return set(np.atleast_1d(gx.status_name(solution.status)).tolist())


def error(found, true):
    return np.max(np.abs(np.asarray(found, float) - true)) / np.max(np.abs(true))


@pytest.mark.parametrize("shape", ["box", "disc"])
def test_a_far_origin_moves_the_answer_and_nothing_else(shape):
    a = 2.0**20 if DOUBLE else 256.0
    region = dict(G=np.ones((1, 2)), h=[2 * a + 1], lb=a, ub=a + 1)
    target = [0.75, 0.5]
    x = [0.625, 0.375]
    slope = [0.5, -0.5]
    if shape == "disc":
        region = dict(G=-np.eye(3, 2, -1), h=[1, -a, -a], cones=gx.SecondOrder(3))
        target = [4, 3]
        x = [0.8, 0.6]
        slope = [0.072, -0.096]

    def nearest(t):
        return (gx.solve(gx.Problem(-t, P=jnp.eye(2), **region)).x,) * 2

    jacobian, found = jax.jit(jax.jacrev(nearest, has_aux=True))(a + jnp.array(target))
    assert error(found - a, x) < POINT and error(jacobian[0], slope) < SLOPE


def test_a_small_solution_keeps_its_digits(rng):
    """Only bounds of zero are active, so `x` falls as the curvature grows."""
    root = rng.integers(-4, 5, (30, 12)) / 4
    P = root.T @ root
    c = -root.T @ rng.integers(-4, 5, 30) / 4
    lower = np.linalg.cholesky(P)
    true = scipy.optimize.nnls(lower.T, np.linalg.solve(lower, -c))[0]
    for k in (2.0**13, 2.0**20):
        x = gx.solve(gx.Problem(c, P=k * P, lb=0, ub=0.1)).x
        assert error(k * x, true) < POINT


def test_power_cones_near_their_edge(rng):
    """A norm as 120 power cones has the gradient of least squares."""
    m = 120
    n = 6
    R = rng.normal(size=(m, n)) / 64
    probe = rng.normal(size=n)
    target = R @ rng.normal(size=n) + rng.normal(size=m) ** 3 / 512
    G = np.zeros((m, 3, n + m + 1))
    G[:, 0, n:-1] = -np.eye(m)
    G[:, 1, -1] = -1
    G[:, 2, :n] = -R
    fixed = dict(G=G.reshape(3 * m, -1), A=[np.r_[np.zeros(n), np.ones(m), -1]], b=[0])

    def loss(target):
        h = jnp.pad(-target[:, None], ((0, 0), (2, 0))).ravel()
        cost = np.eye(n + m + 1)[-1]
        cones = [gx.Power(0.5)] * m
        return probe @ gx.solve(gx.Problem(cost, h=h, **fixed, cones=cones)).x[:n]

    found = jax.jit(jax.grad(loss))(jnp.asarray(target))
    assert error(found, probe @ np.linalg.pinv(R)) < SLOPE


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_unbounded_qp_is_proved(precision):
    tilt = 2.0**-17 if DOUBLE and precision == "float64" else 2.0**-3
    problem = gx.Problem([-1, 1 - tilt], P=128 * np.array([[1, -1], [-1, 1]]), lb=-3)
    found = gx.solve(problem, throw=False, precision=precision)
    assert names(found) == {"unbounded"}
    assert found.x[0] > 0 and abs(found.x[1] / found.x[0] - 1) < tilt


def test_a_gram_matrix_that_is_singular_to_its_rounding(rng):
    """A cost in its range is bounded, and any other is not."""
    M = jnp.asarray(rng.normal(size=(24, 3, 8)))
    target = jnp.asarray([1.0, -2, 0.5])
    found = gx.solve_batch(gx.Problem(-target @ M, P=M.mT @ M), throw=False)
    assert names(found) == {"optimal"}
    assert error((M @ found.x[..., None])[..., 0], np.asarray(target)[None]) < POINT
    other = gx.Problem(rng.normal(size=8), P=M.mT @ M)
    assert names(gx.solve_batch(other, throw=False)) == {"unbounded"}


@pytest.mark.parametrize("solver", [None, gx.SupernodalLDL()])
def test_rows_that_are_dependent_to_their_rounding(rng, solver):
    """The last row is the rounded sum of the others, so it adds no constraint."""
    A = rng.normal(size=(16, 3, 8))
    x = rng.normal(size=8)
    target = rng.normal(size=8)
    whole = np.concatenate([A, A.sum(1, keepdims=True)], axis=1)
    problem = gx.Problem(-target, P=np.eye(8), A=whole, b=whole @ x, lb=-100)
    found = gx.solve_batch(problem, gx.PredictorCorrector(linear_solver=solver))
    assert error(found.x, target + np.linalg.pinv(A) @ A @ (x - target)) < POINT
    assert np.abs(found.y).max() < 100


def test_inequalities_that_cross_by_their_rounding(rng):
    """Each pair of opposed rows is an equality, written in two units."""
    a = rng.normal(size=(32, 1, 5))
    x = rng.normal(size=5)
    target = rng.normal(size=5)
    G = np.concatenate([a, -3.3 * a], axis=1)
    found = gx.solve_batch(gx.Problem(-target, P=np.eye(5), G=G, h=G @ x))
    assert error(found.x, target + np.linalg.pinv(a) @ a @ (x - target)) < POINT


def test_marginals_that_agree_to_their_rounding(rng):
    A = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    b = rng.dirichlet(np.ones(6), (32, 2)).reshape(32, -1)
    c = rng.uniform(size=36)
    found = gx.solve_batch(gx.Problem(c, A=A, b=b, lb=0))
    true = [scipy.optimize.linprog(c, A_eq=A, b_eq=own).x for own in b]
    assert error(found.x, np.array(true)) < POINT


@pytest.mark.parametrize("cone", [gx.PSD(2), gx.RotatedSecondOrder(3)])
def test_an_uneven_cone_has_no_ray(cone):
    """Two rows that the cone keeps positive are `k(1 + x)` and `(1 − x)/k`."""
    k = 2.0**24
    rows = [0, 2] if isinstance(cone, gx.PSD) else [0, 1]
    G = np.zeros((3, 1))
    h = np.zeros(3)
    G[rows, 0] = (-k, 1 / k)
    h[rows] = (k, 1 / k)
    assert error(gx.solve(gx.Problem([-1.0], G=G, h=h, cones=cone)).x, 1) < POINT


@pytest.mark.parametrize("tilt", [2.0**-20, 2.0**-34])
def test_a_small_column_is_no_conflict(tilt):
    problem = gx.Problem([0.0, 0], P=np.eye(2), A=[[1, 0], [1, tilt]], b=[0, 1], lb=-1)
    assert error(gx.solve(problem).x, [0, 1 / tilt]) < POINT


def test_the_sparse_path_proves_infeasibility():
    """A mass that moves too fast to stop before a wall."""
    steps = 40
    stage = np.array([[-0.005, 1, 0], [-0.1, 0, 1]])
    A = scipy.sparse.kron(scipy.sparse.eye(steps), stage)
    A -= scipy.sparse.kron(scipy.sparse.eye(steps, k=-1), [[0, 1, 0.1], [0, 0, 1]])
    limits = np.tile([1, 2, np.inf], steps)
    P = scipy.sparse.eye(3 * steps)
    solver = gx.PredictorCorrector(linear_solver=gx.SupernodalLDL())

    def solve(speed):
        b = jnp.zeros(2 * steps).at[:2].set(speed * jnp.array([0.1, 1]))
        problem = gx.Problem(np.zeros(3 * steps), P=P, A=A, b=b, lb=-limits, ub=limits)
        return gx.solve(problem, solver, gap=1e-2, throw=False)

    found = jax.vmap(solve)(jnp.array([1.9, 1.99, 2.01, 2.1, 3]))
    assert gx.status_name(found.status).tolist() == 2 * ["optimal"] + 3 * ["infeasible"]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_far_bounds_leave_the_gradient_right(precision):
    def first(target, bound):
        rows = dict(G=np.ones((1, 2)), h=[1], lb=-bound, ub=bound)
        return gx.solve(
            gx.Problem(-target, P=jnp.eye(2), **rows), precision=precision
        ).x[0]

    slopes = jax.vmap(jax.grad(first), (None, 0))
    found = slopes(jnp.array([3.0, 1]), jnp.array([1e6, 1e12, 1e18, 9e19]))
    assert error(found, np.array([[0.5, -0.5]])) < 1e-3


@pytest.mark.parametrize("gap", [1e3, 1e5, 1e8])
def test_a_large_gap_is_reached(rng, gap):
    """Both sides have an interior."""
    A = rng.normal(size=(32, 3, 16))
    G = rng.normal(size=(32, 36, 16))
    x = rng.normal(size=16)
    (s, z) = rng.uniform(0.1, 2, (2, 36))
    found = gx.solve_batch(gx.Problem(-z @ G, A=A, b=A @ x, G=G, h=G @ x + s), gap=gap)
    assert_allclose(found.s * found.z, gap / 36, rtol=10 * SLOPE)


def test_a_run_that_is_cut_short_is_optimal_only_if_it_is_right():
    problem = gx.Problem([-1000.75, -1000.5], P=np.eye(2), lb=1000, ub=1000.625)
    for limit in range(1, int(gx.solve(problem).steps) + 1):
        found = gx.solve(problem, max_steps=limit, throw=False, stats=True)
        missed = np.abs(found.x - np.array([1000.625, 1000.5])).max()
        assert names(found) == {"max_steps"} or missed < POINT
    assert names(found) == {"optimal"} and missed <= 10 * found.stats.error < 1e-2


def test_a_huge_solution_is_no_certificate():
    """Each variable is at least, or at most, 8 times the one before."""
    n = 14 if DOUBLE else 10
    G = 8 * np.eye(n, k=-1) - np.eye(n)
    h = -np.eye(n)[0]
    last = np.eye(n)[-1]
    for sign in (1, -1):
        found = gx.solve(gx.Problem(sign * last, G=sign * G, h=sign * h))
        assert error(found.x, 8.0 ** np.arange(n)) < POINT


def test_rows_that_cross_by_less_than_the_tolerance(rng):
    a = rng.normal(size=(32, 1, 5))
    x = rng.normal(size=5)
    target = rng.normal(size=5)
    G = np.concatenate([a, -a], axis=1)
    crossing = 1e-10 if DOUBLE else 1e-7
    problem = gx.Problem(
        -target, P=np.eye(5), G=G, h=G @ x - crossing * abs(G) @ abs(x)
    )
    found = gx.solve_batch(problem)
    assert error(found.x, target + np.linalg.pinv(a) @ a @ (x - target)) < POINT


def test_rounded_rows_far_from_the_origin(rng):
    """The rounding of their sides is more than the gap that the solution needs."""
    a = rng.normal(size=(32, 1, 5))
    x = 200 + rng.normal(size=5)
    target = np.full(5, 200)
    G = np.concatenate([a, -3.3 * a], axis=1)
    for rows in (dict(G=G, h=G @ x), dict(A=G, b=G @ x)):
        found = gx.solve_batch(gx.Problem(-target, P=np.eye(5), lb=190, **rows))
        true = target + np.linalg.pinv(a) @ a @ (x - target)
        assert error(found.x - 200, true - 200) < 10 * POINT
        assert found.steps.max() < 30
