"""The Domain-Driven method: its steps, statuses, invariants and derivatives."""

import dataclasses

import cvxpy as cp
import domains
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from catalogue import lifted

import gordax as gx
from gordax import sets
from gordax.presolve import presolve
from gordax.request import checked_request
from gordax.solvers.domain_driven.search import DELTA_1

EXP = sets.ExpEpigraph()
ALONE = gx.DomainDriven(finish=False)


def solve_linear(
    data, equalities=((0,) * 10,) * 2, sides=(0, 0), solver=ALONE, **options
):
    more = dict(A_eq=np.array(equalities, float), b_eq=np.array(sides, float))
    problem = gx.DomainProblem(**data, sets=gx.Nonnegative(30), **more)
    return gx.solve(problem, solver, throw=False, **options)


@pytest.mark.parametrize(
    "kind", ["optimal", "no primal interior", "no dual interior", "dependent"]
)
def test_linear_family(kind, rng):
    for _ in range(8):
        data = domains.linear(rng, 30, kind)
        solution = solve_linear(data)
        peer = scipy.optimize.linprog(
            data["c"], -data["A"], data["b"], bounds=(None, None)
        )
        assert solution.status == gx.Status.optimal and solution.steps <= 40
        assert solution.objective == pytest.approx(peer.fun, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("kind", ["infeasible", "both"])
def test_infeasible_problems_get_a_certificate(kind, rng):
    for _ in range(8):
        data = domains.linear(rng, 30, kind)
        # With a ray of descent too, the method cannot tell which side is infeasible.
        solution = solve_linear(data, solver=None if kind == "both" else ALONE)
        z = np.asarray(solution.z)
        assert solution.status == gx.Status.infeasible and z.min() >= 0
        assert data["b"] @ z == pytest.approx(-1) and np.abs(z @ data["A"]).max() < 1e-7


@pytest.mark.parametrize("kind", ["unbounded", "dependent and unbounded"])
def test_the_finish_finds_the_ray_of_an_unbounded_problem(kind, rng):
    for _ in range(8):
        data = domains.linear(rng, 30, kind)
        solution = solve_linear(data, solver=None)
        x = np.asarray(solution.x)
        assert solution.status == gx.Status.unbounded
        assert data["c"] @ x == pytest.approx(-1) and (data["A"] @ x).min() > -1e-7


def test_repeated_and_contradictory_equalities(rng):
    data = domains.linear(rng, 30)
    rows = np.tile(rng.normal(size=10), (2, 1))
    side = rows[0] @ solve_linear(data).x + 0.01
    peer = scipy.optimize.linprog(
        data["c"], -data["A"], data["b"], rows[:1], [side], bounds=(None, None)
    )
    assert solve_linear(data, rows, [side, side]).objective == pytest.approx(peer.fun)
    # The paper has no equalities, so their contradiction is for the finish to prove.
    solution = solve_linear(data, rows, [side, side + 1], solver=None)
    assert solution.status == gx.Status.infeasible
    np.testing.assert_allclose(solution.y @ rows - solution.z @ data["A"], 0, atol=1e-7)


def test_the_finish_lands_on_a_gap_or_refuses_it(rng):
    for gap in (1e3, 1e-2, 1e-7):
        data = domains.linear(rng, 30)
        solution = solve_linear(data, solver=None, gap=gap)
        assert solution.status == gx.Status.optimal
        np.testing.assert_allclose(solution.s * solution.z, gap / 30, rtol=1e-4)
        np.testing.assert_allclose(
            data["A"] @ solution.x + data["b"], solution.s, atol=1e-9
        )
    for kind in ["no primal interior", "no dual interior"] * 4:
        solution = solve_linear(domains.linear(rng, 30, kind), solver=None, gap=1e-3)
        assert solution.status == gx.Status.no_interior


def test_exponential_family_as_a_batch_with_a_failed_member(rng):
    members = [domains.exponential(rng, 30) for _ in range(6)]
    # In the last, exp z ≤ −1.
    members[-1]["A"][1] = 0
    members[-1]["b"][1] = -1
    batch = {key: np.stack([member[key] for member in members]) for key in "cAb"}
    solution = gx.solve_batch(
        gx.DomainProblem(**batch, sets=[EXP] * 15), ALONE, throw=False
    )
    assert (solution.status == gx.Status.infeasible).tolist() == [False] * 5 + [True]
    assert solution.steps[:5].max() <= 40
    for data, objective in zip(members[:5], solution.objective, strict=False):
        x = cp.Variable(10)
        s = data["A"] @ x + data["b"]
        assert objective == pytest.approx(
            lifted(data["c"] @ x, cp.exp(s[::2]) <= s[1::2]), 1e-7
        )
    # The support function of the set at −z proves it infeasible.
    z = np.asarray(solution.z[-1])
    y = -z[::2]
    a = z[1::2]
    assert np.sum(y * np.log(y / a) - y) + members[-1]["b"] @ z <= -1
    assert np.abs(z @ members[-1]["A"]).max() < 1e-7


def test_invariants_of_the_paper(rng):
    problem = gx.DomainProblem(**domains.exponential(rng, 30), sets=[EXP] * 15)._conic()
    solver = ALONE
    settings = checked_request(problem, solver, None, False).settings

    @jax.jit
    def iterates(problem):
        task = presolve(problem, None, None, settings)
        fixed = solver.prepare(task)

        def step(state, _):
            return solver.step(task, fixed, state), state.iterate.current

        return task.program, jax.lax.scan(step, solver.init(task, fixed), length=14)[1]

    program, at = jax.device_get(iterates(problem))
    A = -program.G
    c = program.c
    tau = at.tau
    x, z, s = (np.asarray(getattr(at.point, name)) for name in "xzs")
    y = -tau[:, None] * z
    z0 = s[0] - program.h
    u = x @ A.T + z0 / tau[:, None]
    np.testing.assert_allclose(u + program.h, at.point.s, atol=1e-9)
    np.testing.assert_allclose(
        y @ A, y[0] @ A - np.outer(tau - 1, c), atol=1e-9 * tau.max()
    )
    weight = solver.xi * 30
    y_tau = -y[0] @ z0 - weight * at.mu[0]
    mu = tau * (-y_tau - tau * (x @ c) - np.sum(y * u, axis=1)) / weight
    np.testing.assert_allclose(mu, tau**2 * at.mu, rtol=1e-8)
    growth = mu[1:] / mu[:-1]
    predicted = at.proximity[:-1] <= DELTA_1
    assert 3 < predicted.sum() < 12 and np.all(growth[predicted] > 1.01)
    np.testing.assert_allclose(growth[~predicted], 1, rtol=1e-8)
    assert np.all(np.diff(at.proximity)[~predicted] < 0)


def test_central_point_and_its_derivatives(rng):
    """A p-norm regression with an equality, against finite differences."""
    F = rng.normal(size=(3, 2))
    weights = rng.normal(size=5)
    A = np.hstack([np.kron(F, [[1], [0]]), np.kron(np.eye(3), [[0], [1]])])
    data = dict(c=np.r_[0, 0, 1.0, 1, 1], A=A, b=rng.normal(size=6), p=2.5, gap=0.1)

    def value(d):
        member = sets.PowerEpigraph(d["p"])
        equality = dict(A_eq=[[1, 1, 0, 0, 0]], b_eq=[1])
        problem = gx.DomainProblem(d["c"], d["A"], d["b"], [member] * 3, **equality)
        solution = gx.solve(problem, gap=d["gap"], throw=False)
        return weights @ solution.x + jnp.sum(solution.z**2), solution

    evaluate = jax.jit(jax.value_and_grad(value, has_aux=True))
    data = jax.tree.map(np.asarray, data)
    (_, solution), slopes = evaluate(data)
    assert solution.status == gx.Status.optimal and solution.gap == pytest.approx(0.1)
    z, t = np.reshape(solution.s, (3, 2)).T
    np.testing.assert_allclose(
        solution.z[::2], -0.1 / 12 * 2 * z / (t**0.8 - z**2), 1e-6
    )
    for key, entry in data.items():
        step = 1e-5 * rng.normal(size=entry.shape)
        up, down = (
            evaluate(data | {key: np.asarray(entry + k * step)})[0][0] for k in (1, -1)
        )
        assert np.sum(slopes[key] * step) == pytest.approx(
            float(up - down) / 2, rel=1e-4
        )
    (_, solution), slopes = evaluate(data | dict(p=np.asarray(0.5)))
    assert solution.status == gx.Status.invalid_input and not np.any(slopes["b"])


def test_sums_answer_in_the_users_variables_from_any_start():
    """The largest box with a given area of walls and floor, in logarithms."""
    area = gx.Sum.of(EXP, [[1, 1, 0], [1, 0, 1], [0, 1, 1]], weights=[1, 2, 2])
    problem = gx.SumProblem(-np.ones(3), [area <= 12])
    assert [type(member) for member in problem.sets[1:]] == [sets.ExpEpigraph] * 3
    solution = gx.solve(problem, ALONE, init=np.zeros(3))
    np.testing.assert_allclose(np.exp(solution.x), [2, 2, 1], atol=1e-6)
    np.testing.assert_allclose(solution.z, [1.5 / 12], atol=1e-6)
    assert area(solution.x) == pytest.approx(12)
    again = gx.solve(problem, ALONE, init=dataclasses.replace(solution, y=None))
    np.testing.assert_allclose(again.x, solution.x, atol=1e-6)


def test_a_sparse_matrix_has_the_same_hull(rng):
    data = domains.exponential(rng, 6)
    members = [gx.Nonnegative(1), EXP, gx.SecondOrder(3)]
    dense, sparse = (
        gx.DomainProblem(data["c"], A, data["b"], members)._conic()
        for A in (data["A"], scipy.sparse.csr_array(data["A"]))
    )
    np.testing.assert_array_equal(dense.G, -np.insert(data["A"], 1, 0, axis=0))
    np.testing.assert_array_equal(sparse.G.todense(), dense.G)
    np.testing.assert_array_equal(dense.h, np.insert(data["b"], 1, 1))


def term():
    return gx.Sum.of(EXP, np.eye(2))


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: gx.DomainProblem([1], np.ones((3, 1)), np.ones(3), EXP),
            "cover 2.*3 rows",
        ),
        (
            lambda: gx.DomainProblem([1], np.ones((2, 1)), np.ones(3), EXP),
            "b has 3.*2 rows",
        ),
        (
            lambda: gx.DomainProblem([1], np.eye(2), np.ones(2), EXP),
            "2 columns.*c has 1",
        ),
        (
            lambda: gx.DomainProblem([1, 1], np.eye(2), [1, 1], EXP, b_eq=[1]),
            "together",
        ),
        (
            lambda: gx.DomainProblem([1, 1], np.eye(2), [1, 1], [sets.ExpEpigraph]),
            r"sets\[0\]",
        ),
        (lambda: gx.Problem.standard([1, 1], [], [], [EXP]), "must be a cone"),
        (lambda: gx.DomainDriven(xi=1), "above 1"),
        (lambda: gx.Sum.of(EXP, np.eye(2), weights=[1, -2]), "negative weight -2"),
        (lambda: gx.Sum.of(EXP, np.eye(2), b=np.ones(3)), "A has 2 rows"),
        (lambda: term() >= 1, "negative weight"),
        (lambda: term() + gx.Sum.affine([1]), "2 variables"),
        (lambda: gx.SumProblem([1], [term()]), r"constraints\[0\]"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
