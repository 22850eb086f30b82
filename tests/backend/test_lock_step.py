"""The accelerators' program, which a CPU runs with `GORDAX_FUSE=0`, and its forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import clarabel_solve, random_data

import gordax as gx
from gordax.backend import (
    compacting_while_loop,
    concatenated,
    inverse_factor,
    staged_call,
)

SPARSE = gx.PredictorCorrector(linear_solver=gx.SupernodalLDL())


@pytest.fixture
def lock_step(monkeypatch):
    monkeypatch.setenv("GORDAX_FUSE", "0")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("size", [1, 7, 37])
def test_inverse_factor(rng, size):
    root = rng.normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse_factor(np.triu(matrix)), expected, atol=1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(inverse_factor(matrix)).any()


def test_a_join_spreads_no_nan():
    parts = np.array([1, np.nan]), np.array([-np.inf]), np.array([2.0, 3.0])
    np.testing.assert_array_equal(concatenated(*parts), np.concatenate(parts))


@pytest.mark.parametrize("effect", [False, True])
@pytest.mark.parametrize("count, order, most", [(2, 50, 1), (30, 10, 12), (3, 150, 1)])
def test_lapack_gets_no_stack_that_it_would_share(
    rng, count, order, most, effect, lock_step
):
    """Two calls that each wait for the other's thread hang on two cores."""

    def spectra(matrices, _):
        def step(k, total):
            if effect:
                jax.debug.callback(lambda _: None, k)
            return total + jnp.linalg.eigvalsh(k * matrices @ matrices)

        return jax.lax.fori_loop(1, 3, step, jnp.zeros((count, order)))

    roots = rng.normal(size=(count, order, order))
    matrices = roots + roots.mT
    lowered = jax.jit(lambda stack: staged_call(spectra, stack)).lower(matrices)
    stacks = re.findall(r"lapack_dsyevd.* : \(tensor<(\d+)x\d+x\d+x", lowered.as_text())
    assert max(map(int, stacks)) == most
    expected = 3 * np.linalg.eigvalsh(matrices @ matrices)
    np.testing.assert_allclose(lowered.compile()(matrices), expected, atol=1e-8)


@pytest.mark.slow_except("cones0-options0")
@pytest.mark.parametrize(
    "cones, options",
    [
        ([gx.Nonnegative(8)], dict(gap=1e-3)),
        ([gx.SecondOrder(3), gx.Exponential(), gx.PSD(3)], dict(gap=1e-2)),
        ([gx.Nonnegative(8)], dict(solver=SPARSE)),
    ],
)
def test_the_switch_changes_the_program_and_not_the_answer(
    rng, monkeypatch, cones, options
):
    data = random_data(rng, cones, 5, 1, quadratic=True)
    data["c"] = rng.normal(size=(3, 5))

    def run():
        def loss(data):
            x = gx.solve_batch(gx.Problem(**data, cones=cones), **options).x
            return jnp.sum(x**2), x

        jax.clear_caches()
        lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(data)
        # The other tests leave XLA's optimiser off, which its users do not.
        compiled = lowered.compile(dict(xla_backend_optimization_level=3))
        return "gordax_lanes" in lowered.as_text(), compiled(data)

    is_generated, actual = run()
    monkeypatch.setenv("GORDAX_FUSE", "0")
    is_still_generated, expected = run()
    jax.clear_caches()
    assert is_generated and not is_still_generated
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7)


def test_the_slowest_members_end_by_themselves():
    calls = []

    def collatz(start, odd_factor):
        def step(state):
            n, count = state
            return jnp.where(n % 2 == 1, odd_factor * n + 1, n // 2), count + 1

        return compacting_while_loop(
            lambda state: state[0] > 1, step, (start, 0 * start)
        )[1]

    starts = np.arange(1, 401)
    for n in starts:
        calls.append(0)
        while n > 1:
            n = 3 * n + 1 if n % 2 else n // 2
            calls[-1] = calls[-1] + 1
    batch = jax.jit(jax.vmap(collatz, (0, None)))
    np.testing.assert_array_equal(batch(starts, 3), calls)
    assert "tensor<50xi64>" in batch.lower(starts, 3).as_text()


@pytest.mark.parametrize("rows", [2048, 5000])
def test_tall_problems_whose_data_are_constants(rng, rows):
    data = random_data(rng, [gx.Nonnegative(rows)], 3, 1, quadratic=True)
    actual = jax.jit(lambda: gx.solve(gx.Problem(**data)).objective)()
    assert actual == pytest.approx(clarabel_solve(data).obj_val, rel=1e-6)
