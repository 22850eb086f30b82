"""The products that are written out for a TPU, run on the CPU."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from pytest import approx

import gordax as gx
from gordax.backend import lowering
from gordax.backend.platforms import default_platform
from gordax.backend.tpu import for_tpu
from gordax.cli import main
from gordax.cvxpy import Gordax


def as_on_a_tpu(function, *inputs):
    program = jax.make_jaxpr(function)(*inputs)
    rewritten = for_tpu(program)
    assert str(rewritten) != str(program)
    return jax.jit(jaxpr_as_fun(rewritten))(*inputs)


@pytest.mark.parametrize("form", ["ij,j", "j,ij", "bij,bkj->bik", "ijb,jib->b", "i,j"])
def test_products(rng, form):
    sizes = dict(i=2, j=3, k=4, b=5)
    axes = form.partition("->")[0].split(",")
    inputs = [rng.normal(size=[sizes[k] for k in letters]) for letters in axes]
    (actual,) = as_on_a_tpu(functools.partial(jnp.einsum, form), *inputs)
    np.testing.assert_allclose(actual, np.einsum(form, *inputs))


def projection(target, G):
    problem = gx.Problem(-target, P=jnp.eye(3), G=G, h=jnp.ones(len(G)))
    return gx.solve(problem, throw=False).x[0]


def test_a_projection_and_its_gradient(monkeypatch):
    monkeypatch.setenv("GORDAX_FUSE", "0")
    monkeypatch.setattr(lowering, "with_safe_stacks", for_tpu)
    jax.clear_caches()
    inputs = jnp.array([3.0, 0, 1]), jnp.ones((1, 3))
    lowered = jax.jit(jax.value_and_grad(projection)).lower(*inputs)
    jax.clear_caches()
    assert "dot_general" not in lowered.as_text()
    value, slope = lowered.compile()(*inputs)
    np.testing.assert_allclose([value, *slope], [2, 2 / 3, -1 / 3, -1 / 3], atol=1e-7)


def test_only_large_products_reach_the_compiler():
    traced = jax.jit(jax.grad(projection)).trace(jnp.ones(3), jnp.ones((40, 3)))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("40x" in line and "3x3xf64" in line for line in products)


@pytest.fixture
def platforms(monkeypatch):
    """On a machine whose default is a TPU: the platform of each solve."""
    seen = []
    solve = gx.solve

    def noted(*arguments, **options):
        seen.append(default_platform())
        return solve(*arguments, **options)

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(gx, "solve", noted)
    yield seen
    jax.config.update("jax_default_device", None)


def test_cvxpys_solver_uses_the_cpu(platforms):
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver=Gordax()) == approx(2)
    assert platforms == ["cpu"] and default_platform() == "tpu"


def test_the_command_line_uses_the_cpu(platforms, tmp_path):
    gx.write(gx.Problem([1.0], lb=2), tmp_path / "floor.mps")
    assert main(["solve", str(tmp_path / "floor.mps"), "--no-cache"]) == 0
    assert platforms == ["cpu"]
