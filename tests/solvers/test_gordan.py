"""The Gordan solvers on linear programs: counts, invariants, statuses and hot starts."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hard_cases import FAULTS, with_fault
from problems import (
    assert_farkas,
    clarabel_solve,
    duality_gap,
    interior,
    residuals,
)
from trajectories import paper_lp, trajectory

import gordax as gx

NEWTON = gx.GordanNewton(finish=False)
PATH = gx.GordanPath(finish=False)
DAMPED = gx.GordanNewton(rule="damped", finish=False)


def standard(n, seed):
    return gx.Problem.standard(*paper_lp(n, seed))


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-8])
def test_strictly_feasible_with_the_gap(gap):
    for seed in range(5):
        c, A, b = paper_lp(120, seed)
        solution = gx.solve(standard(120, seed), NEWTON, gap=gap)
        x, y, z = map(np.asarray, (solution.x, solution.y, solution.z))
        assert min(x.min(), z.min()) > 0
        np.testing.assert_allclose(x @ z, gap, 1e-5)
        assert np.abs(np.r_[A @ x - b, c + y @ A - z]).max() < 1e-10
        assert solution.steps <= 30


def constraints(task):
    """Columns that span the changes of `(X, S, w)`, from the paper's definitions."""
    program = task.program
    c = program.c
    A = program.A
    b = program.b
    m, n = A.shape
    G = np.diag(program.G.values)
    rows = np.block(
        [
            [-G, np.zeros((n, m + 1))],
            [np.zeros((n, n)), -np.linalg.solve(G, np.c_[A.T, c])],
            [-c, -b, -task.gap],
        ]
    )
    return rows @ scipy.linalg.null_space(np.c_[A, np.zeros((m, m)), -b])


def slacks(state):
    return np.r_[state.iterate.u.point.s, state.iterate.u.point.z, state.iterate.u.w]


def decrement(task, state, tilt=0.0):
    basis = np.linalg.qr(constraints(task) / slacks(state)[:, None])[0]
    return np.linalg.norm((1 - tilt * slacks(state)) @ basis)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "expected"), [(1e-2, 47), (1e-6, 111), (1e-8, 143)])
def test_damped_steps_gain_what_they_must(gap, expected):
    task, states = trajectory(standard(30, 0), DAMPED, 160, gap)
    assert len(states) - 1 == pytest.approx(expected, rel=0.15)
    for old, new in zip(states, states[1:], strict=False):
        size = decrement(task, old)
        np.testing.assert_allclose(new.progress.decrement, size, 1e-3, 1e-4)
        gain = np.sum(np.log(slacks(new) / slacks(old)))
        assert gain >= size - np.log1p(size) - 1e-9


def path_from(x, y, z, gap):
    guess = gx.Guess(x, y=y, z=z)
    return trajectory(standard(30, 0), PATH, 700, gap, guess)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "expected"), [(1e-2, 213), (1e-6, 515), (1e-8, 666)])
def test_short_steps_keep_close_and_keep_pace(gap, expected):
    task, states = path_from(np.ones(30), np.zeros(10), np.ones(30), gap)
    assert len(states) - 1 == pytest.approx(expected, rel=0.15)
    on_path = [state for state in states if state.iterate.t > 0]
    for old, new in zip(on_path, on_path[1:], strict=False):
        assert decrement(task, new, new.iterate.t / slacks(states[0])) <= 0.126
        assert new.iterate.t <= (1 - 0.164 / (0.126 + 61**0.5)) * old.iterate.t
    assert decrement(task, states[len(on_path) - 1]) < 0.5


def test_residuals_are_a_multiple_of_the_guess(rng):
    """(7.3), from a guess whose primal part is feasible."""
    c, A, b = paper_lp(30, 0)
    x = gx.solve(standard(30, 0), NEWTON, gap=5.0).x
    guess = (np.asarray(x), rng.normal(size=10), rng.uniform(0.5, 2, 30))
    task, states = path_from(*guess, 1e-4)

    def errors(x, y, z):
        return np.r_[A @ x - b, c + y @ A - z, c @ x + b @ y - 1e-4]

    for state in states[1:]:
        point = jax.device_get(task.scale.to_user(state.monitor.best.point))
        assert min(point.x.min(), point.z.min()) > 0
        found = errors(point.x, point.y, point.z)
        share = found[-1] / errors(*guess)[-1]
        np.testing.assert_allclose(found, share * errors(*guess), atol=1e-11)
        np.testing.assert_allclose(
            share, state.iterate.t * state.iterate.u.w, 0.05, 1e-11
        )


@pytest.mark.parametrize("solver", [NEWTON, PATH])
def test_hot_start_halves_the_steps(solver):
    for seed in range(3):
        # A guess of ones gives the cold references, and saves a compilation.
        problem = standard(30, seed)
        ones = np.ones(30)
        start = gx.Guess(ones, s=ones, y=np.zeros(10), z=ones, z_lb=ones, z_ub=ones)
        cold, rough = (
            gx.solve(problem, solver, gap=e, init=start) for e in (1e-6, 1e-4)
        )
        hot = gx.solve(problem, solver, gap=1e-6, init=rough)
        assert hot.steps <= cold.steps / 2
        np.testing.assert_allclose(hot.x, cold.x, atol=1e-6)
        spoilt = jax.tree.map(lambda v: np.where(v > 0, -v, np.nan), start)
        spoilt = gx.solve(problem, solver, gap=1e-6, init=spoilt)
        np.testing.assert_allclose(spoilt.x, cold.x, atol=1e-6)


@pytest.mark.parametrize("solver", [NEWTON, PATH])
@pytest.mark.parametrize(
    "earlier, change, gap", [(1e-6, 0.01, 1e-6), (1e-6, 0, 1e-2), (1e-4, 0.1, 1.0)]
)
def test_a_hot_start_whose_minimiser_has_a_negative_tau(
    rng, solver, earlier, change, gap
):
    for seed in range(5):
        c, A, b = paper_lp(30, seed)
        guess = gx.solve(standard(30, seed), solver, gap=earlier)
        c, b = (v * (1 + change * rng.uniform(-1, 1, v.shape)) for v in (c, b))
        found = gx.solve(gx.Problem.standard(c, A, b), solver, gap=gap, init=guess)
        assert min(found.x.min(), (c + found.y @ A).min()) > 0
        np.testing.assert_allclose(A @ found.x, b, atol=1e-10)
        np.testing.assert_allclose(c @ found.x + b @ found.y, gap, rtol=1e-3)


@pytest.mark.parametrize(
    ("solver", "gap"),
    [(NEWTON, 1e-3), (NEWTON, None), (PATH, 1e-6)],
)
@pytest.mark.parametrize("fault", FAULTS)
def test_status_and_certificate(fault, solver, gap):
    data = with_fault(fault)
    status = FAULTS[fault]
    problem = gx.Problem(**data)
    solution = gx.solve(problem, solver, gap=gap, throw=False)
    assert solution.steps < solver.step_limit(problem) / 2
    if status == "unbounded" or fault == "crossed rows and a ray":
        # A ray of descent does not tell whether any point is feasible.
        assert gx.status_name(solution.status) in (status, "inaccurate")
    elif status == "infeasible":
        assert_farkas(data, solution)
    else:
        assert gx.status_name(solution.status) == (status if gap else "optimal")
        landed = gap if gap and status == "optimal" else 0
        assert max(residuals(data, solution)) < (1e-10 if landed else 1e-6)
        np.testing.assert_allclose(
            duality_gap(data, solution), landed, 1e-4, 0 if landed else 1e-6
        )
        assert abs(solution.objective - clarabel_solve(data).obj_val) < landed + 1e-6


def test_references_choose_the_point_and_have_derivatives(rng):
    """The pair minimises (5.6), whose gradient is then normal to the feasible pairs."""
    c, A, b = paper_lp(6, 0)
    references, direction = rng.uniform(0.2, 5, (2, 2, 6))

    @jax.jit
    def run(references):
        def pair(r):
            solver = gx.GordanNewton(reference_s=r[0], reference_z=r[1], finish=False)
            found = gx.solve(gx.Problem.standard(c, A, b), solver, gap=1.0, throw=False)
            return (found.x, found.z), found.status

        return jax.jvp(pair, (references,), (direction,), has_aux=True)

    (x, z), slopes, _ = run(references)
    weight = 13 / (1 + z @ references[0] + references[1] @ x)
    gradient = np.r_[weight * references[1] - 1 / x, weight * references[0] - 1 / z]
    normals = np.c_[
        scipy.linalg.block_diag(A.T, scipy.linalg.null_space(A)), np.r_[z, x]
    ]
    assert np.abs(gradient @ scipy.linalg.null_space(normals.T)).max() < 1e-6
    ends = [np.array(run(references + h * direction)[0]) for h in (1e-4, -1e-4)]
    assert np.abs(slopes).max() > 1e-3
    np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-4, atol=1e-6)
    assert run(-references)[2] == gx.Status.invalid_input


def test_history_under_vmap():
    c, A, b = paper_lp(6, 0)

    def run(gap):
        problem = gx.Problem.standard(c, A, b)
        return gx.solve(problem, NEWTON, gap=gap, history=True, max_steps=30)

    gaps = np.array([1e-1, 1e-6])
    solutions = jax.vmap(run)(gaps)
    history = solutions.history
    last = (np.arange(2), np.asarray(solutions.steps))
    assert history.gap.shape == (2, 31) and np.all(np.isnan(history.gap[:, -1]))
    np.testing.assert_allclose(history.gap[last], gaps, 1e-6)
    assert np.all(history.decrement[last] < 1e-3) and np.all(
        history.decrement[:, 1] > 1
    )


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (dict(lb=0.0), dict(reference_s=np.ones(3)), "reference_s has shape"),
        (dict(lb=0.0), dict(rule="short"), "rule must be one of"),
        (dict(lb=0.0), dict(reference_z=np.ones(2)), "init= sets the reference"),
    ],
)
def test_bad_input(problem, options, words):
    with pytest.raises(ValueError, match=words):
        gx.solve(
            gx.Problem(np.ones(2), **problem), gx.GordanNewton(**options), init=[1, 1]
        )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [NEWTON, PATH])
def test_standard_form_with_curved_cones_keeps_its_digits(rng, solver):
    cones = [gx.Exponential()] * 10
    for _ in range(3):
        x, c = (
            np.concatenate([interior(rng, k, dual) for k in cones]) for dual in (0, 1)
        )
        A = rng.uniform(-1, 1, (10, 30))
        problem = gx.Problem.standard(c, A, A @ x, cones)
        solution = gx.solve(problem, solver, gap=1e-8)
        assert np.abs(A @ (solution.x - x)).max() < 1e-10
        np.testing.assert_allclose(solution.x @ solution.z, 1e-8, 1e-5)


@pytest.mark.slow_except("cone0")
@pytest.mark.single
@pytest.mark.parametrize(
    "cone", [gx.Nonnegative(3), gx.SecondOrder(3), gx.Exponential(), gx.PSD(2)]
)
def test_the_other_branch_of_the_alternative(rng, cone):
    """Each `Ax = b, x ∈ K` has a `y` with `Aᵀy` inside the dual cone and `bᵀy < 0`."""
    members = []
    cones = [cone] * 2
    for _ in range(40):
        y = rng.normal(size=2)
        A = rng.normal(size=(2, 6))
        b = rng.normal(size=2)
        z, c = (np.r_[*(interior(rng, k, True) for k in cones)] for _ in range(2))
        A += np.outer(y, z - y @ A) / (y @ y)
        members.append((c, A, b - y * (y @ b + rng.uniform(0.1, 2)) / (y @ y)))
    c, A, b = map(np.stack, zip(*members, strict=True))
    problem = gx.Problem.standard(c, A, b, cones)
    found = gx.solve_batch(problem, NEWTON, gap=1e-3, throw=False)
    for k in range(40):
        data = dict(c=c[k], A=A[k], b=b[k], G=-np.eye(6), h=np.zeros(6))
        own = jax.tree.map(lambda v, k=k: v[k], found)
        assert_farkas(data, own, cones, 1e-7 if jax.config.jax_enable_x64 else 5e-3)


@pytest.mark.single
def test_one_equality_that_no_positive_point_meets():
    problem = gx.Problem.standard([1.0, 2, 3], [[1.0, 2, 1]], [-1.0])
    solution = gx.solve(problem, NEWTON, gap=1e-4, throw=False)
    assert solution.status == gx.Status.infeasible
    np.testing.assert_allclose(np.r_[solution.y, solution.z], [1, 1, 2, 1], 1e-3)
