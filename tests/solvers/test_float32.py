"""Float32 arithmetic on random problems. `bench.float32` has larger batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import clarabel_solve, random_data

import gordax as gx

FAMILIES = {
    "LP": [gx.Nonnegative(60)],
    "QP": [gx.Nonnegative(60)],
    "second-order": [gx.SecondOrder(6)] * 10,
    "exponential": [gx.Exponential()] * 20,
    "PSD": [gx.PSD(7)] * 2,
}


def single_batch(rng, cones, size, quadratic=False):
    members = [random_data(rng, cones, 30, 5, quadratic) for _ in range(size)]
    return jax.tree.map(lambda *v: np.stack(v).astype(np.float32), *members)


@pytest.fixture
def x64_off():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow_except("QP")
@pytest.mark.parametrize("family", FAMILIES)
def test_random_batches(rng, family, x64_off):
    cones = FAMILIES[family]
    data = single_batch(rng, cones, 200, family == "QP")
    solution = gx.solve_batch(
        gx.Problem(**data, cones=cones), throw=False, precision="float32"
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    assert np.sum(solution.status != gx.Status.optimal) <= 1
    members = ({k: v[i] for k, v in data.items()} for i in range(40))
    expected = [clarabel_solve(member, cones).obj_val for member in members]
    assert_allclose(solution.objective[:40], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_gradients_agree_with_float64_and_stay_single_with_x64_on(rng):
    cones = [gx.Nonnegative(20), gx.SecondOrder(10), gx.PSD(5), *[gx.Exponential()] * 5]
    data = single_batch(rng, cones, 50)

    @jax.jit
    @jax.vmap
    @jax.grad
    def gradient(data):
        x = gx.solve(gx.Problem(**data, cones=cones), gap=1e-2).x
        assert x.dtype == data["c"].dtype
        return jnp.sum(jnp.sin(x))

    single, double = (
        np.hstack([v.reshape(50, -1) for v in gradient(given).values()])
        for given in (data, jax.tree.map(np.float64, data))
    )
    errors = np.linalg.norm(single - double, axis=1) / np.linalg.norm(double, axis=1)
    assert errors.max() < 0.02
