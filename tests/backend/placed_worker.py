"""A process of `test_devices`, with data that a user has placed on two devices."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import gordax as gx

COSTS = np.float32([[1, -1], [-2, 1], [1, 1], [-1, -1]])
SPOILT = np.where(np.arange(4)[:, None] == 3, np.nan, COSTS)
SPLIT = PartitionSpec("data")


def solved(c, method=gx.solve, **options):
    return method(gx.Problem(c, P=np.eye(2), lb=0.0), **options).x


def by_gradient(function):
    """The solution is `max(−c, 0)`, and so is this gradient."""
    return jax.grad(lambda c: -(function(c) ** 2).sum() / 2)


def check(x):
    assert_allclose(x, np.maximum(-COSTS, 0), atol=1e-3)
    return {device.id for device in x.devices()}


def check_committed(mesh):
    c = jax.device_put(COSTS, jax.devices()[1])
    batch = functools.partial(solved, method=gx.solve_batch)
    for function in (batch, jax.jit(batch), by_gradient(batch)):
        assert check(function(c)) == {1}
    assert check(jax.jit(lambda other: batch(COSTS) + 0 * other)(c)) == {1}
    assert check(batch(c, mesh=mesh)) == {0, 1}
    for kind in (AxisType.Auto, AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((2,), ("data",), (kind,))):
            assert check(batch(c)) == {0, 1}


def check_throwing(function, place):
    """Only the second device has a member that fails."""
    function = jax.jit(function)
    assert check(function(place(COSTS))) == {0, 1}
    with pytest.raises(Exception, match=r"c\[0\] is (NaN|nan)"):
        function(place(SPOILT)).block_until_ready()


def main():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = Mesh(jax.devices(), "data")
    check_committed(mesh)
    check_throwing(lambda c: solved(c, gx.solve_batch, mesh=mesh), np.asarray)
    manual = jax.shard_map(jax.vmap(solved), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    check_throwing(manual, np.asarray)
    check(jax.jit(by_gradient(manual))(COSTS))

    mesh = jax.make_mesh((2,), ("data",), (AxisType.Explicit,))
    place = functools.partial(jax.device_put, device=NamedSharding(mesh, SPLIT))
    check_throwing(jax.vmap(solved), place)
    assert jax.vmap(solved)(place(COSTS)).sharding.spec[0] == "data"
    x = cp.Variable(2)
    c = cp.Parameter(2)
    stated = cp.Problem(cp.Minimize(cp.sum_squares(x + c)), [x >= 0])
    layer = gx.cvxpy.CvxpyLayer(stated, [c], [x])
    check(jax.vmap(lambda c: layer(c)[0])(place(COSTS)))
    with jax.set_mesh(mesh):
        check(jax.jit(by_gradient(jax.vmap(solved)))(place(COSTS)))


if __name__ == "__main__":
    main()
