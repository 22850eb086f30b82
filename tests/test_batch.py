"""`solve_batch` is `vmap(solve)`."""

import jax
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from problems import clarabel_solve, random_data

import gordax as gx
from gordax.batch import chunks


@pytest.fixture
def data(rng):
    """Shared matrices, with a cost and bounds for each of seven members."""
    data = random_data(rng, [gx.Nonnegative(6)], 4, 1, quadratic=True, bounds=True)
    return data | dict(
        c=rng.normal(size=(7, 4)), ub=data["ub"] + rng.uniform(size=(7, 4))
    )


def member(data, k):
    return data | dict(c=data["c"][k], ub=data["ub"][k])


def test_uneven_chunks_with_gradients(data):
    def total(data):
        solution = gx.solve_batch(gx.Problem(**data), chunk_size=3)
        return solution.objective.sum(), solution

    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(data)
    expected = [clarabel_solve(member(data, k)).obj_val for k in range(7)]
    np.testing.assert_allclose(solution.objective, expected, rtol=1e-6)
    # The optimal value's sensitivities are the solution and the duals.
    np.testing.assert_allclose(gradient["c"], solution.x, atol=1e-5)
    np.testing.assert_allclose(gradient["ub"], -solution.z_ub, atol=1e-5)
    np.testing.assert_allclose(gradient["h"], -solution.z.sum(0), atol=1e-5)


def test_members_have_their_own_gap_and_status(data):
    gaps = np.logspace(0, -6, 7)
    data["ub"][2] = data["lb"] - 1
    with pytest.raises(gx.SolveError, match="1 of 7 .* index 2") as caught:
        gx.solve_batch(gx.Problem(**data), gap=gaps)
    solution = caught.value.solution
    good = np.arange(7) != 2
    np.testing.assert_array_equal(solution.status == gx.Status.optimal, good)
    np.testing.assert_allclose(solution.gap[good], gaps[good], rtol=1e-5)

    steps = np.asarray(solution.steps)[good]
    limit = int(steps.min())
    solution = gx.solve_batch(
        gx.Problem(**data), gap=gaps, max_steps=limit, throw=False
    )
    assert steps.max() > limit
    np.testing.assert_array_equal(
        (solution.status == gx.Status.max_steps)[good], steps > limit
    )


@pytest.mark.parametrize("linear_solver", [None, lx.LU(), lx.CG(1e-9, 1e-9)])
def test_linear_solvers_trace_inside_shard_map(linear_solver):
    def solve(c):
        problem = gx.Problem(c[0], G=-np.eye(3), h=np.ones(3), cones=[gx.PSD(2)])
        solver = gx.PredictorCorrector(linear_solver=linear_solver)
        return gx.solve(problem, solver, throw=False).x[None]

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("k",))
    split = jax.P("k")
    sharded = jax.shard_map(
        solve, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    assert jax.eval_shape(sharded, np.ones((1, 3))).shape == (1, 3)


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["G", "C"])
def test_chunks_are_sized_by_the_factor_that_is_used(monkeypatch, rows):
    """XLA's own count of a chunk's memory is near an accelerator's budget."""
    monkeypatch.setenv("GORDAX_FUSE", "0")
    budget = 2**25
    monkeypatch.setattr(chunks, "_CPU_CHUNK_BYTES", budget)
    n = 1500
    steps = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    limits = dict(G=steps, h=np.ones(n - 1)) if rows == "G" else dict(C=steps, u=1.0)

    def solve(c):
        problem = gx.Problem(c, P=sp.eye_array(n), **limits)
        return gx.solve_batch(problem, throw=False).steps

    compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct((256, n), float)).compile()
    assert budget / 4 < compiled.memory_analysis().temp_size_in_bytes < 2 * budget


def test_batch_sizes_must_agree(data):
    with pytest.raises(ValueError, match="batch sizes"):
        gx.solve_batch(gx.Problem(**data), gap=np.ones(3))
    with pytest.raises(ValueError, match="gordax.solve"):
        gx.solve_batch(gx.Problem(**member(data, 0)))


@pytest.mark.slow
def test_in_lock_step_the_slowest_members_end_by_themselves(rng, monkeypatch):
    monkeypatch.setenv("GORDAX_FUSE", "0")
    # A target on the bound is degenerate, and takes more steps than the others.
    targets = rng.choice([-1.0, 1.0, 0.0], (300, 2), p=[0.48, 0.48, 0.04])
    solution = gx.solve_batch(gx.Problem(-targets, P=np.eye(2), lb=0), chunk_size=300)
    assert 0 < np.mean(solution.steps > 1.5 * np.median(solution.steps)) < 1 / 8
    np.testing.assert_allclose(solution.x, np.maximum(targets, 0), atol=1e-5)
