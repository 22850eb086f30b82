"""The matrices that `formulate` finds, against autodiff of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from model_functions import AFFINE, QUADRATIC
from numpy.testing import assert_allclose

import gordax as gx


def dense(matrix):
    return matrix.todense() if isinstance(matrix, BCOO) else matrix


def matrices(f, w):
    problem = gx.formulate(lambda x, w: (0, gx.equal(f(x, w), 0)), jnp.zeros((4, 3)), w)
    return dense(problem.A), -problem.b


def reference(f, w):
    def flat(x):
        return f(x.reshape(4, 3), w).ravel()

    return jax.jacobian(flat)(jnp.zeros(12)), flat(jnp.zeros(12))


def assert_same(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-11 * max(1, np.abs(b).max()))


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_function_with_known_and_traced_data(name, rng):
    f = AFFINE[name]
    w = rng.normal(size=(4, 4))
    if name == "multiply":  # JAX differentiates that only for unique indices.
        expected = reference(lambda x, w: x * jnp.ones((4, 1)).at[1].set(w[0, 0]), w)
    else:
        expected = jax.jit(reference, static_argnums=0)(f, w)
    assert_same(matrices(f, jnp.asarray(w)), expected)
    assert_same(jax.jit(matrices, static_argnums=0)(f, w), expected)


@pytest.mark.slow_except("0", "1")
@pytest.mark.parametrize("seed", range(8))
def test_a_random_affine_program_and_its_derivative_in_the_data(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([k for k in AFFINE if k != "multiply"], 5)
    sources = [rng.integers(k + 1) for k in range(5)]
    w = rng.normal(size=(4, 4))

    def program(x, w):
        values = [x]
        for name, source in zip(steps, sources, strict=True):
            values.append(AFFINE[name](values[-1], w) - values[source])
        return values[-1]

    def both(w):
        return [
            jax.jvp(lambda w, g=g: g(program, w), (w,), (w.T,))
            for g in (matrices, reference)
        ]

    assert_same(*jax.jit(both)(w))


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_quadratic_cost(name, rng):
    f = QUADRATIC[name]
    w = rng.normal(size=(4, 4))
    x = rng.normal(size=12)

    def actual(w):
        problem = gx.formulate(f, jnp.zeros((4, 3)), w)
        P = dense(problem.P)
        return P, P @ x + problem.c, x @ P @ x / 2 + problem.c @ x + problem.offset

    def cost(x):
        return f(x.reshape(4, 3), jnp.asarray(w))

    expected = jax.jit(lambda x: (jax.hessian(cost)(x), jax.grad(cost)(x), cost(x)))(x)
    assert_same(actual(jnp.asarray(w)), expected)
    assert_same(jax.jit(actual)(w), expected)


def controller(v, args):
    x0, A, B, weights = args
    x = jnp.concatenate([x0[None], v["x"]])
    step = jnp.einsum("tij,tj->ti", A, x[:-1]) + jnp.einsum("tij,tj->ti", B, v["u"])
    cost = jnp.einsum("ti,ij,tj", x, jnp.diag(weights), x) + jnp.sum(v["u"] ** 2)
    limits = gx.between(-1, v["u"], 1), gx.at_most(-2, x[1:, 0])
    return cost, (gx.equal(x[1:], step), limits)


def scanned_controller(v, args):
    x0, A, B, weights = args

    def step(carry, stage):
        before, cost = carry
        x, u, A, B = stage
        cost += weights @ x**2 + u @ u
        limits = gx.between(-1, u, 1), gx.at_most(-2, x[0])
        return (x, cost), (gx.equal(x, A @ before + B @ u), limits)

    (_, cost), constraints = lax.scan(step, (x0, 0.0), (v["x"], v["u"], A, B))
    return cost, constraints


@pytest.mark.parametrize("model", [controller, scanned_controller])
def test_the_structure_of_a_controller_is_found_in_linear_space(model):
    def sizes(horizon):
        variables = dict(x=np.zeros((horizon, 4)), u=np.zeros((horizon, 1)))
        shapes = (4,), (horizon, 4, 4), (horizon, 4, 1), (4,)

        def formulate(*args):
            problem = gx.formulate(model, variables, args)
            assert (problem.G, problem.C) == (None, None)
            assert (problem.P.nse, problem.A.nse) == (5 * horizon, 24 * horizon - 16)
            assert np.isfinite(np.asarray(problem.lb)).sum() == 2 * horizon
            return problem

        traced = jax.make_jaxpr(formulate)(*map(np.ones, shapes))
        return len(traced.eqns), max(
            v.aval.size for e in traced.eqns for v in e.outvars
        )

    short, _ = sizes(300)
    long, largest = sizes(3000)
    assert long <= 1.5 * short  # A scan takes a logarithmic number of products.
    assert largest <= 3 * 24 * 3000


def test_matrices_that_a_batch_shares_stay_shared():
    variables = dict(x=np.zeros((40, 4)), u=np.zeros((40, 1)))
    rest = np.ones((40, 4, 4)), np.ones((40, 4, 1)), np.ones(4)

    def parts(x0):
        problem = gx.formulate(controller, variables, (x0, *rest))
        return problem.b, (problem.A.data, problem.P.data, problem.lb, problem.ub)

    b, shared = jax.vmap(parts, out_axes=(0, None))(jnp.ones((3, 4)))
    assert (b.shape, shared[-1].shape) == ((3, 160), (200,))
