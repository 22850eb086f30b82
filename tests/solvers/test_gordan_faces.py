"""The Gordan solvers alone, where there is no interior or hardly one."""

import numpy as np
import pytest
import scipy.optimize
from trajectories import trajectory

import gordax as gx

NEWTON = gx.GordanNewton(finish=False)
N = 8
M = 20
TIGHT = range(4)
LOOSE = range(4, 7)


def planted(seed, room=0.0):
    """Four rows add up to `0 ≤ room`. Without room, three more recede along a free ray."""
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(M, N))
    s = rng.uniform(1, 2, M)
    z = rng.uniform(1, 2, M)
    G[3] = -G[:3].sum(0)
    s[TIGHT] = room / 4
    if not room:
        G[:, 0] = 0
        z[LOOSE] = 0
        G[LOOSE, 0] = -rng.uniform(1, 2, 3)
    G = G @ np.linalg.qr(rng.normal(size=(N, N)))[0]
    c = -z @ G
    h = G @ rng.normal(size=N) + s
    scale = 10 ** rng.uniform(-2, 2, M)
    return dict(c=c, G=scale[:, None] * G, h=scale * h)


@pytest.mark.parametrize(
    "solver, gap", [(NEWTON, None), (NEWTON, 1e-3), (gx.GordanPath(finish=False), 1e-3)]
)
def test_it_is_solved_on_its_face(solver, gap):
    for seed in range(10):
        d = planted(seed)
        found = gx.solve(gx.Problem(**d), solver, gap=gap, throw=False)
        assert gx.status_name(found.status) == ("no_interior" if gap else "optimal")
        best = scipy.optimize.linprog(d["c"], d["G"], d["h"], bounds=(None, None))
        assert found.objective == pytest.approx(best.fun, 1e-6, 1e-6)
        assert found.z.min() >= 0 and np.all(d["G"] @ found.x <= d["h"] + 1e-6)
        np.testing.assert_allclose(found.z @ d["G"], -d["c"], atol=1e-6)


@pytest.mark.slow
def test_the_certificate_holds_and_names_only_the_planted_rows():
    for seed in range(3):
        problem = gx.Problem(**planted(seed))
        task, states = trajectory(problem, NEWTON, 80, 1e-3)
        ray, tight, loose = states[-1].iterate.face
        program = task.program
        named = set(np.flatnonzero(tight)), set(np.flatnonzero(loose))
        assert named in [
            (set(TIGHT), set(LOOSE)),
            (set(TIGHT), set()),
            (set(), set(LOOSE)),
        ]
        x, z, s = map(np.asarray, (ray.x, ray.z, ray.s))
        defects = np.r_[z @ program.G, z @ program.h, program.G @ x + s, program.c @ x]
        assert np.abs(defects).max() < 1e-11 and min(z.min(), s.min()) >= 0


@pytest.mark.parametrize("room", [1e-3, 1e-8])
def test_a_thin_interior_is_one(room):
    for seed in range(10):
        d = planted(seed, room)
        found = gx.solve(gx.Problem(**d), NEWTON, gap=1e-3, throw=False)
        assert found.status == gx.Status.optimal
        assert np.all(d["G"] @ found.x < d["h"])
        assert found.s @ found.z == pytest.approx(1e-3, 1e-3)


def test_a_semidefinite_matrix_with_a_zero_on_its_diagonal():
    cost = np.diag([1.0, 2, 3])
    A = np.array([np.eye(3), np.diag([1.0, 0, 0])])
    rows = np.array([gx.svec(matrix) for matrix in A])
    problem = gx.Problem.standard(gx.svec(cost), rows, [1.0, 0], [gx.PSD(3)])
    found = gx.solve(problem, NEWTON, gap=1e-3, throw=False)
    assert found.status == gx.Status.no_interior
    np.testing.assert_allclose(found.x, gx.svec(np.diag([0.0, 1, 0])), atol=1e-6)


def test_a_quadratic_cost_gets_its_central_point():
    """The minimiser of `½x² + cx − μ ln x` is a root of `x² + cx − μ`."""
    c = np.array([-3.0, 0, 2])
    mu = 1e-3
    found = gx.solve(gx.Problem(c, P=np.eye(3), lb=0.0), NEWTON, gap=3 * mu)
    np.testing.assert_allclose(found.x, (np.sqrt(c**2 + 4 * mu) - c) / 2, 1e-6)
