"""Fused kernels compute what the plain program does."""

import itertools
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import export
from problems import clarabel_solve, random_data

import gordax as gx
from gordax.backend import (
    algebra,
    concatenated,
    fused,
    inverse_factor,
    is_enabled,
    sparing_loop,
)


@pytest.mark.parametrize("terms", [0, 1, 7, 9, 12, 13, 31])
def test_product(rng, terms):
    left, right = rng.normal(size=(3, 2, terms)), rng.normal(size=(terms, 5, 2))
    numbers = (((2,), (0,)), ((1,), (2,)))
    found = jax.jit(lambda a, b: algebra.product(a, b, numbers))(left, right)
    np.testing.assert_allclose(
        found, np.einsum("ibk,kjb->bij", left, right), atol=1e-12
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("columns", [2, 8, 13])
def test_products_whose_rows_are_padded(rng, columns, dtype):
    def products(given, _):
        matrix, x, y, stack = given
        square = matrix.T @ matrix, stack.mT @ stack
        return *square, matrix @ x, y @ matrix, x @ matrix.T, matrix.T @ y

    shapes = (5, columns), (columns,), (5,), (2, 3, columns)
    given = [rng.normal(size=shape).astype(dtype) for shape in shapes]
    results = jax.jit(lambda own: fused(products, own))(given)
    for found, expected in zip(results, products(given, None), strict=True):
        np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_cholesky(rng, size):
    root = rng.normal(size=(size, size))
    matrix, cholesky = root @ root.T + np.eye(size), jax.jit(algebra.cholesky)
    found = cholesky(np.tril(matrix))
    np.testing.assert_allclose(found, np.linalg.cholesky(matrix), atol=1e-12)
    for k in (0, size - 1):
        indefinite = matrix.copy()
        indefinite[k, k] = -1
        assert np.isnan(cholesky(indefinite)).all()


@pytest.fixture(params=["0", "1"], ids=["in lock-step", "in turn"])
def either_form(request, monkeypatch):
    monkeypatch.setenv("GORDAX_FUSE", request.param)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("size", [1, 7, 37])
def test_inverse_factor(rng, size, either_form):
    root = rng.normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse_factor(np.triu(matrix)), expected, atol=1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(inverse_factor(matrix)).any()


def test_a_join_spreads_no_nan(either_form):
    parts = np.array([1, np.nan]), np.array([-np.inf]), np.array([2.0, 3.0])
    np.testing.assert_array_equal(concatenated(*parts), np.concatenate(parts))


@pytest.mark.parametrize("count", [1, 3])
def test_every_triangular_solve(rng, count):
    matrix, rhs = rng.normal(size=(5, 5)) + 4 * np.eye(5), rng.normal(size=(5, count))
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    cases = list(itertools.product([False, True], repeat=4))

    def solves(data, _):
        matrix, rhs = data
        return [
            jax.lax.linalg.triangular_solve(
                matrix, rhs if case[0] else rhs.T, **dict(zip(names, case, strict=True))
            )
            for case in cases
        ]

    results = jax.jit(lambda *data: fused(solves, data))(matrix, rhs)
    for (left, lower, transposed, unit), found in zip(cases, results, strict=True):
        expected = scipy.linalg.solve_triangular(
            matrix, rhs, int(transposed == left), lower, unit
        )
        np.testing.assert_allclose(found if left else found.T, expected, atol=1e-12)


@pytest.mark.parametrize("effect", [False, True])
@pytest.mark.parametrize("count, order, most", [(2, 50, 1), (30, 10, 12), (3, 150, 1)])
def test_lapack_gets_no_stack_that_it_would_share(rng, count, order, most, effect):
    """Two calls that each wait for the other's thread hang on two cores."""

    def spectra(matrices, _):
        def step(k, total):
            if effect:
                jax.debug.callback(lambda _: None, k)
            return total + jnp.linalg.eigvalsh(k * matrices @ matrices)

        return jax.lax.fori_loop(1, 3, step, jnp.zeros((count, order)))

    roots = rng.normal(size=(count, order, order))
    matrices = roots + roots.mT
    lowered = jax.jit(lambda own: fused(spectra, own)).lower(matrices)
    stacks = re.findall(r"lapack_dsyevd.* : \(tensor<(\d+)x\d+x\d+x", lowered.as_text())
    assert max(map(int, stacks)) == most
    expected = 3 * np.linalg.eigvalsh(matrices @ matrices)
    np.testing.assert_allclose(lowered.compile()(matrices), expected, atol=1e-8)


def test_nested_batches_and_derivatives_of_a_fused_function(rng):
    def member(fixed, _):
        matrix, vector = fixed
        lower = jnp.linalg.cholesky(matrix @ matrix.T + jnp.eye(3))
        return jnp.tanh(lower @ vector)

    def derivatives(call):
        def total(matrices, vectors):
            inner = jax.vmap(lambda *own: call(own), in_axes=(None, 0))
            return jnp.sum(jax.vmap(inner, in_axes=(0, None))(matrices, vectors) ** 2)

        return jax.jit(
            lambda *v: (jax.grad(total, (0, 1))(*v), jax.hessian(total, 1)(*v))
        )

    data = rng.normal(size=(2, 3, 3)), rng.normal(size=(4, 3))
    found = derivatives(lambda own: fused(member, own))(*data)
    expected = derivatives(lambda own: member(own, None))(*data)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


def test_the_switch_changes_the_program_and_not_the_answer(rng, monkeypatch):
    data = random_data(rng, [gx.Nonnegative(8)], 5, 1, quadratic=True)
    data["c"] = rng.normal(size=(3, 5))

    def run():
        def loss(data):
            return jnp.sum(gx.solve_batch(gx.Problem(**data), gap=1e-3).x ** 2)

        jax.clear_caches()
        lowered = jax.jit(jax.grad(loss)).lower(data)
        return "xla_cpu_small_call" in lowered.as_text(), lowered.compile()(data)

    monkeypatch.setenv("GORDAX_FUSE", "1")
    marked, found = run()
    monkeypatch.setenv("GORDAX_FUSE", "0")
    still_marked, expected = run()
    jax.clear_caches()
    assert marked and not still_marked
    for name in data:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-7)


def test_this_jax_passes_the_probe(monkeypatch):
    monkeypatch.delenv("GORDAX_FUSE", raising=False)
    assert is_enabled()


WITHOUT_EXPERIMENTS = """
import sys
import equinox, jax, lineax, numpy as np, optax, scipy.sparse

for name in ("sparse", "buffer_callback", "xla_metadata"):
    sys.modules[f"jax.experimental.{name}"] = None
sys.modules["jax.extend.core"] = None
import gordax as gx
from gordax.backend import is_enabled

assert not is_enabled()
problem = gx.Problem([-1.0, 2.0], P=scipy.sparse.eye_array(2), lb=0.0)
solver = gx.PredictorCorrector(linear_solver=gx.SparseLDL())
np.testing.assert_allclose(gx.solve(problem, solver).x, [1, 0], atol=1e-3)
"""


def test_experimental_names_of_jax_may_go(tmp_path, monkeypatch):
    monkeypatch.delenv("GORDAX_FUSE", raising=False)
    subprocess.run(
        [sys.executable, "-c", WITHOUT_EXPERIMENTS], check=True, cwd=tmp_path
    )


def test_the_slowest_members_end_by_themselves():
    calls = []

    def collatz(start, odd_factor):
        def step(state):
            n, count = state
            return jnp.where(n % 2 == 1, odd_factor * n + 1, n // 2), count + 1

        return sparing_loop(lambda state: state[0] > 1, step, (start, 0 * start))[1]

    starts = np.arange(1, 401)
    for n in starts:
        calls.append(0)
        while n > 1:
            n, calls[-1] = 3 * n + 1 if n % 2 else n // 2, calls[-1] + 1
    batch = jax.jit(jax.vmap(collatz, (0, None)))
    np.testing.assert_array_equal(batch(starts, 3), calls)
    assert "tensor<50xi64>" in batch.lower(starts, 3).as_text()


@pytest.mark.parametrize("rows", [2048, 5000])
def test_tall_problems_whose_data_are_constants(rng, rows):
    """XLA hands long reductions to a library, and copies constants into their readers."""
    data = random_data(rng, [gx.Nonnegative(rows)], 3, 1, quadratic=True)
    found = jax.jit(lambda: gx.solve(gx.Problem(**data)).objective)()
    assert found == pytest.approx(clarabel_solve(data).obj_val, rel=1e-6)


def test_export_with_a_batch_of_any_size(rng):
    def loss(c):
        return gx.solve(gx.Problem(c, P=jnp.eye(3), lb=0.0), throw=False).objective

    costs = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 3"), float)
    exported = export.export(jax.jit(jax.vmap(jax.grad(loss))))(costs)
    c = rng.choice([-1, 1], (4, 3)) * rng.uniform(0.5, 2, (4, 3))
    np.testing.assert_allclose(exported.call(c), np.maximum(-c, 0), atol=1e-6)
