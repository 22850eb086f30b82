"""Soft rows of a plain `Problem`, against the same problem with its slacks written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gordax as gx

N = 5
ROWS = 9


def data(seed):
    rng = np.random.default_rng(seed)
    middle = 3 * rng.normal(size=ROWS)
    width = rng.uniform(0, 1, ROWS)
    l = middle - width
    u = middle + width
    penalty = rng.uniform(0.3, 3, ROWS)
    l[0], u[1], l[2], penalty[3] = -np.inf, np.inf, u[2], np.inf
    return dict(
        c=rng.normal(size=N), C=rng.normal(size=(ROWS, N)), l=l, u=u, penalty=penalty
    )


def written_out(given, P, kept):
    """`kept` marks the slacks that are not fixed at zero."""
    slacks = np.hstack([-np.eye(ROWS), np.eye(ROWS)])[:, kept]
    count = slacks.shape[1]
    return gx.Problem(
        jnp.append(given["c"], jnp.tile(given["penalty"], 2)[kept]),
        P=P and np.r_[np.full(N, P), np.zeros(count)],
        C=jnp.hstack([given["C"], slacks]),
        l=given["l"],
        u=given["u"],
        lb=np.r_[np.full(N, -10), np.zeros(count)],
    )


@pytest.mark.slow_except("1.0-None-None")
@pytest.mark.parametrize(
    "P, gap, solver",
    [
        (1.0, None, None),
        (None, None, None),
        (None, 0.1, None),
        (1.0, None, gx.PredictorCorrector(linear_solver=gx.SupernodalLDL())),
        (1.0, 0.1, gx.BarrierMethod()),
    ],
)
def test_solutions_and_gradients(P, gap, solver):
    members = [data(seed) for seed in range(6)]
    kept = np.isfinite(
        np.r_[members[0]["u"], members[0]["l"]] + np.tile(members[0]["penalty"], 2)
    )

    def run(make, solver):
        def loss(given):
            found = gx.solve(make(given), solver, gap=gap)
            parts = found.x[:N], found.z_u - found.z_l, found.objective
            return sum(jnp.sum(jnp.sin(v)) for v in parts), parts

        batch = jax.tree.map(lambda *v: np.stack(v), *members)
        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(batch)

    found = run(lambda given: gx.Problem(**given, P=P, lb=-10), solver)
    expected = run(lambda given: written_out(given, P, kept), None)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-5, rtol=1e-5)


def test_a_warm_start_and_a_batch_of_penalties():
    given = data(0)
    problem = gx.Problem(
        **given | dict(penalty=np.outer([1, 1.01], given["penalty"])), P=1
    )
    cold = gx.solve_batch(problem)
    warm = gx.solve_batch(problem, init=cold[::-1])
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert (warm.steps < cold.steps).all()


def test_a_penalty_needs_rows_and_must_not_be_negative():
    with pytest.raises(ValueError, match="penalty is given without C"):
        gx.Problem([1.0], penalty=1.0)
    with pytest.raises(gx.SolveError, match=r"penalty\[0\] is -1"):
        gx.solve(gx.Problem([1.0], P=1.0, C=[[1.0]], u=0.0, penalty=-1.0))
