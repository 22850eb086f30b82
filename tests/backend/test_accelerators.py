"""What can be shown of GPUs and TPUs without one, and the memory of a gradient."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every import every_cone

import gordax as gx


@pytest.fixture(scope="module")
def traced_gradient():
    cones = every_cone()
    public = {v for v in vars(gx).values() if isinstance(v, type)} - {gx.Cone}
    assert {v for v in public if issubclass(v, gx.Cone)} == set(map(type, cones))
    m = sum(cone.dim for cone in cones)
    shapes = dict(c=(3,), P=(3, 3), A=(1, 3), b=(1,), G=(m, 3), h=(m,), lb=(3,))

    def loss(data):
        problem = gx.Problem(**data, cones=cones)
        return jnp.sum(gx.solve(problem, gap=1e-2, throw=False).x)

    data = {k: jax.ShapeDtypeStruct(v, np.float32) for k, v in shapes.items()}
    return jax.jit(jax.value_and_grad(loss)).trace(data)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_every_cone_lowers_without_the_host(traced_gradient, platform):
    text = traced_gradient.lower(lowering_platforms=(platform,)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack|python", name)]
    assert "is_host_transfer" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


def test_a_tpu_is_not_asked_for_the_bits_of_a_float64():
    traced = jax.jit(jax.grad(qp_loss)).trace(qps(2))
    casts = re.findall(
        r"bitcast_convert.*", traced.lower(lowering_platforms=("tpu",)).as_text()
    )
    assert casts and not any("f64" in line for line in casts)


def qp_loss(data, max_steps=None):
    solution = gx.solve_batch(
        gx.Problem(**data), gap=1e-2, max_steps=max_steps, throw=False
    )
    return jnp.sum(solution.x**2)


def qps(size):
    shapes = dict(c=(10,), P=(10, 10), G=(20, 10), h=(20,))
    return {k: jax.ShapeDtypeStruct((size, *v), float) for k, v in shapes.items()}


def test_the_backward_pass_keeps_nothing_for_each_step():
    def kept(max_steps):
        def backward(data):
            return jax.vjp(lambda data: qp_loss(data, max_steps), data)[1]

        return sum(v.size for v in jax.tree.leaves(jax.eval_shape(backward, qps(1000))))

    assert kept(5) == kept(5000) < 2 * sum(v.size for v in qps(1000).values())


@pytest.mark.parametrize("shared", [True, False])
def test_a_shared_matrix_is_scaled_once_in_both_passes(shared):
    data = qps(7)
    if shared:
        data |= {k: jax.ShapeDtypeStruct(data[k].shape[1:], float) for k in "PG"}
    traced = jax.jit(jax.grad(qp_loss)).trace(data)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # Each pass takes the magnitudes of the scaled `G`.
    shapes = re.findall(r"stablehlo\.abs .*tensor<(\w*20x10)xf64>", text)
    assert set(shapes) == {"20x10" if shared else "7x20x10"}


def test_the_gradient_of_a_huge_batch_fits_in_memory():
    gradient = jax.jit(jax.grad(qp_loss)).lower(qps(100_000), 5000).compile()
    memory = gradient.memory_analysis()
    parts = ("argument", "output", "temp")
    assert sum(getattr(memory, f"{part}_size_in_bytes") for part in parts) < 2e9
