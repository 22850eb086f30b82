"""Each set's barrier and conjugate, and one problem over them all beside CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from catalogue import lifted, state
from problems import pack

import gordax as gx
from gordax import sets
from gordax.sets.hull import Hull


def ball(s):
    return -jnp.log(1 - jnp.sum(s**2))


def ball_conjugate(y):
    root = jnp.sqrt(1 + jnp.sum(y**2))
    return root - 1 - jnp.log((1 + root) / 2)


SCALAR = [
    (sets.ExpEpigraph(), cp.exp),
    (sets.EntropyEpigraph(), lambda z: -cp.entr(z)),
    (sets.NegativeLogEpigraph(), lambda z: -cp.log(z)),
    (sets.ReciprocalEpigraph(), cp.inv_pos),
    (sets.PowerEpigraph(1), cp.abs),
    (sets.PowerEpigraph(3), lambda z: cp.abs(z) ** 3),
    (sets.NegativePowerEpigraph(0.25), lambda z: -(z**0.25)),
    (sets.QuadraticEpigraph(1), cp.square),
]
OTHERS = [
    sets.NegativePowerEpigraph(1),
    sets.GramEpigraph(2, 3),
    sets.QuantumEntropyEpigraph(2),
    sets.BarrierSet(ball, 1, np.zeros(2), conjugate=ball_conjugate),
]


@pytest.mark.slow_except("ExpEpigraph", "BarrierSet")
@pytest.mark.parametrize(
    "member", [pair[0] for pair in SCALAR] + OTHERS, ids=lambda s: type(s).__name__
)
def test_barrier_parameter_and_conjugate_at_random_points(member):
    gx.check_cone(member)


@pytest.mark.parametrize(
    "member", [sets.PowerEpigraph(3), sets.NegativePowerEpigraph(0.25)]
)
def test_hull_is_self_concordant(member):
    gx.check_cone(Hull(member))


def test_conjugates_match_their_formulas_and_domains(rng):
    y = rng.normal(size=(100, 2))
    members = (sets.ExpEpigraph(), sets.BarrierSet(ball, 1, np.zeros(2)))
    members += (sets.PowerEpigraph(1), sets.NegativePowerEpigraph(1))
    found = jax.jit(jax.vmap(lambda y: [m.conjugate(y) for m in members]))(y)
    u, a = (y * [1, -1]).T
    inside = (y * [1, -1] > 0).all(axis=1)
    u = u[inside]
    a = a[inside]
    expected = (u + 1) * (np.log((u + 1) / a) - 1) - np.log(u) - 1
    np.testing.assert_allclose(found[0][inside], expected, atol=1e-12)
    assert np.isposinf(found[0][~inside]).all()
    np.testing.assert_allclose(found[1], jax.vmap(ball_conjugate)(y), atol=1e-12)
    np.testing.assert_array_equal(np.isfinite(found[2]), np.abs(y[:, 0]) < -y[:, 1])
    np.testing.assert_array_equal(
        np.isfinite(found[3]), (y[:, 0] < y[:, 1]) & (y[:, 1] < 0)
    )


def independent_blocks(rng):
    """For every set, `(set, c, A, b, optimum)`."""
    blocks = []
    for member, f in SCALAR:
        z = cp.Variable()
        slope = -0.5 if isinstance(member, sets.ExpEpigraph) else 0.5
        blocks.append(
            (member, [slope, 1], np.eye(2), [0.2, 0], lifted(f(z + 0.2) + slope * z))
        )
    W = rng.normal(size=(2, 2))
    H = state(rng, 2)
    gram = (
        np.eye(7, 4),
        np.r_[np.zeros(4), pack(np.eye(2))],
        -np.linalg.norm(W, "nuc"),
    )
    entropy = (np.eye(4), np.zeros(4), -np.trace(scipy.linalg.expm(-H - np.eye(2))))
    return blocks + [
        (sets.GramEpigraph(2, 2), W.ravel(), *gram),
        (sets.QuantumEntropyEpigraph(2), np.r_[pack(H), 1], *entropy),
        (sets.BarrierSet(ball, 1, np.zeros(2)), [3, 4], np.eye(2), np.zeros(2), -5),
    ]


def solved_together(blocks, solver, gap):
    members, c, A, b, optima = zip(*blocks, strict=True)
    problem = gx.DomainProblem(
        np.concatenate(c), scipy.linalg.block_diag(*A), np.concatenate(b), members
    )
    solution = gx.solve(problem, solver, gap=gap)
    np.testing.assert_allclose(solution.z @ problem.A, problem.c, atol=1e-7)
    np.testing.assert_allclose(
        problem.A @ solution.x + problem.b, solution.s, atol=1e-7
    )
    parts = np.split(problem.c * solution.x, np.cumsum([len(part) for part in c])[:-1])
    return solution, np.array([part.sum() for part in parts]) - optima


def test_every_set_solves_a_problem(rng):
    _, errors = solved_together(
        independent_blocks(rng), gx.DomainDriven(finish=False), None
    )
    np.testing.assert_allclose(errors, 0, atol=1e-7)


def test_the_conic_hull_has_the_same_optimum_and_central_path(rng):
    every = independent_blocks(rng)
    solver = gx.PredictorCorrector()
    blocks = [every[0], every[-3], every[-1]]
    np.testing.assert_allclose(solved_together(blocks, solver, 1e-7)[1], 0, atol=1e-7)
    solution, _ = solved_together(blocks, solver, 0.1)
    parts = np.split(np.asarray(solution.s), [2, 9])
    slopes = jax.jit(
        lambda: [b[0].gradient(s) for b, s in zip(blocks, parts, strict=True)]
    )
    assert solution.gap == pytest.approx(0.1, rel=1e-5)
    np.testing.assert_allclose(
        solution.z, -0.1 / 5 * np.concatenate(slopes()), 1e-4, 1e-8
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: sets.PowerEpigraph(0.5), "p must be at least 1"),
        (lambda: sets.NegativePowerEpigraph(2), r"p must lie in \[0, 1\]"),
        (lambda: sets.PowerEpigraph([2, 3]), "scalar"),
        (lambda: sets.BarrierSet(ball, 0.5, np.zeros(2)), "at least 1"),
        (lambda: sets.BarrierSet(ball, 1, np.ones(2)), "not inside"),
        (lambda: sets.BarrierSet(lambda s: 9 * ball(s), 1, np.zeros(2)), "parameter"),
        (lambda: gx.check_cone(sets.BarrierSet(ball, 1, [0, 0], jnp.sum)), "conjugate"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
