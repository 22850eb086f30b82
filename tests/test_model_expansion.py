"""The matrices that `formulate` finds, against autodiff of the same functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import gordax as gx

PICKED = np.array([2, 0, 2, 3])
MASK = np.arange(12).reshape(4, 3) % 5 < 2
SPARSE = np.where(
    np.arange(16).reshape(4, 4) % 3 == 0, np.arange(16.0).reshape(4, 4), 0
)


def rollout(x, w, reverse=False):
    def step(state, row):
        state = w[:3, :3] @ state + row + 1
        return state, state

    return lax.scan(step, w[0, :3] + x[0], x, reverse=reverse)[1]


def differences(x, w):
    def step(carry, row):
        before, count = carry
        return (row, count + 1), jnp.sin(count) * row - w[1, 1] * before

    return lax.scan(step, (w[0, :3], 0.0), x)[1]


def nested(x, w):
    def outer(total, row):
        total, own = lax.scan(lambda t, v: (w[0, 0] * t + v, t), total, row)
        return total, own

    total, rows = lax.scan(outer, 1.0, x)
    return rows + total


def traced_bcoo(w):
    with jax.ensure_compile_time_eval():
        return BCOO(
            (w.ravel()[:6], jnp.asarray(np.argwhere(SPARSE + np.eye(4))[:6])),
            shape=(4, 4),
        )


def layer(kind, *sizes, **options):
    return kind(*sizes, **options, key=jax.random.key(0))


# Each maps x of shape (4, 3) to that shape, and is affine in it. w has shape (4, 4).
AFFINE = {
    "scale": lambda x, w: w[:, :3] * x - x / (2 + w[:, 1:] ** 2),
    "shift": lambda x, w: jnp.sin(w[:, :3]) - x,
    "matmul": lambda x, w: w @ x @ w[:3, 1:],
    "constant matmul": lambda x, w: SPARSE @ x,
    "einsum": lambda x, w: jnp.einsum("ti,tj,j->ti", w[:, :3], x, w[0, 1:]),
    "diag": lambda x, w: jnp.diag(w[0]) @ x,
    "kron": lambda x, w: (jnp.kron(jnp.eye(3), w) @ x.ravel()).reshape(4, 3),
    "index": lambda x, w: x[PICKED, ::-1],
    "traced index": lambda x, w: x[jnp.argsort(w[0])],
    "take along": lambda x, w: jnp.take_along_axis(x, MASK.astype(int), 1),
    "take and fill": lambda x, w: x.at[PICKED + 1].get(mode="fill", fill_value=2),
    "set": lambda x, w: x.at[1:3, 0].set(w[0, :2] * x[3, 1:]),
    "traced set": lambda x, w: x.at[jnp.argmax(w[0])].set(2 * x[0]),
    "add": lambda x, w: x.at[PICKED].add(x).at[0].subtract(x[1]),
    "traced add": lambda x, w: x.at[jnp.argmax(w, 0)].add(x),
    "multiply": lambda x, w: x.at[1].multiply(w[0, 0]),
    "segments": lambda x, w: jax.ops.segment_sum(x, PICKED + 1, 4),
    "concatenate": lambda x, w: jnp.concatenate([w[:1, :3], x[:-1]]),
    "stack": lambda x, w: jnp.stack([x[:, 1], w[0], x[:, 0]], 1),
    "split": lambda x, w: (
        jnp.hstack(jnp.split(x, [1], 1)[::-1]) + jnp.unstack(x)[1][None]
    ),
    "tile": lambda x, w: jnp.tile(x[:2, :1], (2, 3)) + jnp.repeat(x[2:], 2, 0),
    "roll": lambda x, w: jnp.roll(x, 1, 0).T.reshape(4, 3),
    "pad": lambda x, w: lax.pad(x[:2], x[3, 0], ((0, 1, 1), (-1, 1, 0))),
    "triangle": lambda x, w: jnp.tril(x) + jnp.trace(x),
    "where": lambda x, w: jnp.where(MASK, x, w[:, :3]),
    "traced where": lambda x, w: jnp.where(w[:, :3] > 0, x, 1 - 2 * x[::-1]),
    "cumsum": lambda x, w: jnp.cumsum(x, 0) + lax.cumsum(x, 1, reverse=True),
    "diff": lambda x, w: jnp.diff(x, axis=0, prepend=w[:1, :3]),
    "mean": lambda x, w: x - x.mean(0, keepdims=True) + x.sum(),
    "dynamic slice": lambda x, w: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, (3, 1), (2, 2)), (jnp.argmax(w[0]), jnp.zeros((), int))
    ),
    "known part": lambda x, w: jnp.cos(jnp.concatenate([w[:, :3], x])[:4]) * x,
    "unused part": lambda x, w: jnp.stack([x, jnp.exp(x)])[0] ** 1,
    "vmap": lambda x, w: jax.vmap(lambda a, b: jnp.cross(a, b[:3]))(x, w),
    "rollout": rollout,
    "reversed rollout": lambda x, w: rollout(x, w, True),
    "differences": differences,
    "nested scans": nested,
    "map": lambda x, w: lax.map(lambda row: w[:3, :3] @ row, x),
    "fori_loop": lambda x, w: lax.fori_loop(
        1, 4, lambda k, x: x.at[k].add(w[k, 0] * x[k - 1]), x
    ),
    "cond": lambda x, w: lax.cond(w[0, 0] > 0, lambda: 2 * x, lambda: x[::-1] + 1),
    "vmap of cond": lambda x, w: jax.vmap(
        lambda row, k: lax.cond(k > 0, lambda v: k * v, jnp.flip, row)
    )(x, w[0]),
    "checkpoint": lambda x, w: jax.checkpoint(jax.jit(lambda x: w @ x))(x),
    "solve": lambda x, w: jnp.linalg.solve(w @ w.T + jnp.eye(4), x),
    "fft": lambda x, w: jnp.fft.ifft(jnp.fft.fft(x) * (w[:, :3] + 1j)).imag,
    "convolve": lambda x, w: jnp.convolve(x.ravel(), w[0, :3], "same").reshape(4, 3),
    "kernel": lambda x, w: jnp.convolve(w.ravel(), x[0], "valid")[:12].reshape(4, 3),
    "bcoo": lambda x, w: traced_bcoo(w) @ x + traced_bcoo(w).T @ x,
    "bcsr": lambda x, w: BCSR.fromdense(SPARSE, nse=5) @ x,
    "linear layer": lambda x, w: jax.vmap(layer(eqx.nn.Linear, 3, 3))(x),
    "convolution layer": lambda x, w: layer(
        eqx.nn.Conv1d, 4, 4, 2, stride=2, padding=2, dilation=2, groups=2
    )(x),
    "pooling": lambda x, w: eqx.nn.AvgPool1d(2, padding=((1, 0),))(x),
    "network of args": lambda x, w: x * jax.vmap(layer(eqx.nn.MLP, 4, 3, 5, 1))(w),
}

QUADRATIC = {
    "squares": lambda x, w: jnp.sum(w[:, :3] ** 2 * (x - 1) ** 2),
    "form": lambda x, w: x[:, 0] @ w @ x[:, 1] + jnp.square(x).mean(),
    "least squares": lambda x, w: jnp.sum(
        (jnp.tile(w, (20, 3)) @ x.ravel() - 1) ** 2.0
    ),
    "trace": lambda x, w: jnp.trace(x.T @ w @ x),
    "norm": lambda x, w: jnp.linalg.norm(x - w[:, :3]) ** 2 + jnp.abs(x[0, 0] - 1) ** 2,
    "spectrum": lambda x, w: jnp.sum(jnp.abs(jnp.fft.fft(x) - w[0, 0] * 1j) ** 2),
    "variance": lambda x, w: jnp.var(x * w[:, :3]),
    "rollout": lambda x, w: jnp.sum(rollout(x, w) ** 2),
    "running cost": lambda x, w: lax.scan(
        lambda c, row: ((w[0, 0] * c[0] + row, c[1] + c[0] @ c[0] + row[0]), None),
        (w[0, :3], 0.0),
        x,
    )[0][1],
}


def dense(matrix):
    return matrix.todense() if isinstance(matrix, BCOO) else matrix


def matrices(f, w):
    problem = gx.formulate(lambda x, w: (0, gx.equal(f(x, w), 0)), jnp.zeros((4, 3)), w)
    return dense(problem.A), -problem.b


def reference(f, w):
    def flat(x):
        return f(x.reshape(4, 3), w).ravel()

    return jax.jacobian(flat)(jnp.zeros(12)), flat(jnp.zeros(12))


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-11 * max(1, np.abs(b).max()))


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_function_with_known_and_traced_data(name, rng):
    f, w = AFFINE[name], rng.normal(size=(4, 4))
    if name == "multiply":  # JAX differentiates that only for unique indices.
        expected = reference(lambda x, w: x * jnp.ones((4, 1)).at[1].set(w[0, 0]), w)
    else:
        expected = jax.jit(reference, static_argnums=0)(f, w)
    assert_same(matrices(f, jnp.asarray(w)), expected)
    assert_same(jax.jit(matrices, static_argnums=0)(f, w), expected)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_affine_program_and_its_derivative_in_the_data(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([k for k in AFFINE if k != "multiply"], 5)
    sources, w = [rng.integers(k + 1) for k in range(5)], rng.normal(size=(4, 4))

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
    f, w, x = QUADRATIC[name], rng.normal(size=(4, 4)), rng.normal(size=12)

    def found(w):
        problem = gx.formulate(f, jnp.zeros((4, 3)), w)
        P = dense(problem.P)
        return P, P @ x + problem.c, x @ P @ x / 2 + problem.c @ x + problem.offset

    def cost(x):
        return f(x.reshape(4, 3), jnp.asarray(w))

    expected = jax.jit(lambda x: (jax.hessian(cost)(x), jax.grad(cost)(x), cost(x)))(x)
    assert_same(found(jnp.asarray(w)), expected)
    assert_same(jax.jit(found)(w), expected)


def controller(v, args):
    x0, A, B, weights = args
    x = jnp.concatenate([x0[None], v["x"]])
    step = jnp.einsum("tij,tj->ti", A, x[:-1]) + jnp.einsum("tij,tj->ti", B, v["u"])
    cost = jnp.einsum("ti,ij,tj", x, jnp.diag(weights), x) + jnp.sum(v["u"] ** 2)
    limits = gx.between(-1, v["u"], 1), gx.at_most(-2, x[1:, 0])
    return cost, (gx.equal(x[1:], step), limits)


def scanned_controller(v, args):
    x0, A, B, weights = args

    def step(carry, own):
        (before, cost), (x, u, A, B) = carry, own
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

    (short, _), (long, largest) = sizes(300), sizes(3000)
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
