"""One process of `test_devices`: `sharded_worker.py [ADDRESS RANK]`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import gordax as gx
from gordax.backend.precision import enable_x64


def solved(c, scale, mesh):
    problem = gx.Problem(c, P=scale * jnp.eye(3), lb=0.0)
    return gx.solve_batch(problem, gap=0.03, mesh=mesh).x


def closed_form(c, scale, mesh):
    """The root of `(scale·x + c) x = μ`."""
    return (jnp.sqrt(c**2 + 4 * scale * 0.01) - c) / (2 * scale)


def check(c, mesh, gradients):
    """`c` has a member's own data, and `scale` is shared by all."""

    def run(function, c):
        def loss(c, scale):
            x = function(c, scale, mesh)
            return jnp.sum(x**2), x

        if gradients:
            return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(c, 2.0)
        return (), function(c, 2.0, mesh)

    actual = run(solved, c)
    expected = run(closed_form, c)
    for ours, true in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        ours, true = (
            v if v.is_fully_addressable else multihost_utils.process_allgather(v, True)
            for v in (ours, true)
        )
        assert_allclose(ours, true, atol=1e-5)
    return actual[1]


def check_a_pattern():
    """In float32, whose derivative is factored in float64."""
    solver = gx.PredictorCorrector(linear_solver=gx.SupernodalLDL())
    P = np.eye(8, dtype=np.float32)
    c = np.linspace(-1, 1, 32, dtype=np.float32)
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))

    def slope(c):
        solve = functools.partial(gx.solve, solver=solver, throw=False)
        return jax.grad(lambda c: solve(gx.Problem(c, P=P, lb=0)).x.sum())(c)

    spec = PartitionSpec("data")
    spread = jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=spec, out_specs=spec)
    with enable_x64(False):
        assert_allclose(
            jax.jit(spread)(c.reshape(4, 8)).ravel(), -1.0 * (c < 0), atol=1e-3
        )


def check_linearisation(is_point_shared):
    """Each device takes Newton's step for its own data."""

    def model(x, t):
        return jnp.sum(jnp.cosh(2 * x - t)) + jnp.abs(x).sum() / 10

    def step(t):
        point = np.zeros(2) if is_point_shared else t / 4
        return gx.minimize(model, point, t, linearize=True, throw=False).variables

    mesh = Mesh(jax.devices()[:2], "data")
    spec = PartitionSpec("data")
    spread = jax.shard_map(jax.vmap(step), mesh=mesh, in_specs=spec, out_specs=spec)
    data = np.array([[2.0, 1], [-0.5, 1.5]])
    point = 0 * data if is_point_shared else data / 4
    residual = 2 * point - data
    slope = 2 * np.sinh(residual) + np.sign(data) / 10
    expected = point - slope / (4 * np.cosh(residual))
    assert_allclose(jax.jit(spread)(data), expected, atol=1e-6)


def main(address=None, rank=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    c = np.random.default_rng(0).normal(size=(8, 3))
    if address:
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address
        )
        sharding = NamedSharding(Mesh(jax.devices(), "data"), PartitionSpec("data"))
        spread = jax.make_array_from_callback(c.shape, sharding, lambda index: c[index])
        assert len(check(spread, sharding.mesh, gradients=True).devices()) == 4
        check(c[:5], None, gradients=False)
        jax.distributed.shutdown()
    else:
        check_a_pattern()
        check_linearisation(is_point_shared=True)
        check_linearisation(is_point_shared=False)
        assert len(check(c[:7], None, gradients=False).devices()) == 4
        every = Mesh(jax.devices(), "data")
        assert len(check(c[:7], every, gradients=True).devices()) == 4
        mesh = jax.make_mesh((1, 2), ("a", "b"), devices=jax.devices()[2:])
        x = check(c, mesh, gradients=False)
        assert {shard.device.id for shard in x.addressable_shards} == {2, 3}
        assert [len(shard.data) for shard in x.addressable_shards] == [4, 4]


if __name__ == "__main__":
    main(*sys.argv[1:])
