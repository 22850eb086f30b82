"""The real forms that stand in for complex128 factorisations on a TPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every import complex_forms

import gordax as gx
from gordax.cones import hermitian


@pytest.fixture
def as_on_a_tpu(monkeypatch):
    monkeypatch.setattr(hermitian, "_either", lambda _, real, *given: real(*given))
    jax.clear_caches()
    yield
    jax.clear_caches()


def with_spectrum(rng, spectrum):
    size = len(spectrum), len(spectrum)
    basis = np.linalg.qr(rng.normal(size=size) + 1j * rng.normal(size=size))[0]
    return basis @ np.diag(spectrum) @ basis.conj().T


def test_factors_and_solves(as_on_a_tpu, rng):
    matrix, rhs = with_spectrum(rng, [1, 2, 5]), with_spectrum(rng, [-1, 0, 3])
    lower = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(hermitian.cholesky(matrix), lower, atol=1e-13)
    for trans, whole in dict(N=lower, C=lower.conj().T).items():
        x = hermitian.solve_lower(lower, rhs, trans)
        np.testing.assert_allclose(whole @ x, rhs, atol=1e-13)
    assert np.isnan(hermitian.log_det(rhs))


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-12, 1e-8, 1])
def test_eigenvalues_may_repeat(as_on_a_tpu, rng, gap):
    spectrum = np.array([-2, 1, 1 + gap, 1 + 2 * gap, 4])
    matrices = np.stack([with_spectrum(rng, spectrum) for _ in range(20)])
    for matrix, values, basis in zip(
        matrices, *jax.vmap(hermitian.eigh)(matrices), strict=True
    ):
        np.testing.assert_allclose(values, spectrum, atol=1e-13)
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(5), atol=1e-13)
        np.testing.assert_allclose(matrix @ basis, basis * values[None], atol=1e-13)


def test_the_slope_of_a_matrix_function(as_on_a_tpu, rng):
    def square(matrix):
        values, basis = hermitian.eigh(matrix)
        return basis * values[None] ** 2 @ basis.conj().T

    matrix, change = with_spectrum(rng, [1, 2, 5]), with_spectrum(rng, [-1, 0, 3])
    slope = jax.jvp(square, (matrix,), (change,))[1]
    np.testing.assert_allclose(slope, matrix @ change + change @ matrix, atol=1e-12)


def test_the_least_eigenvalue_as_a_program(as_on_a_tpu, rng):
    matrix, cones = with_spectrum(rng, [1, 2, 5]), [gx.HermitianPSD(3)]

    def least(h):
        G = gx.hvec(jnp.eye(3))[:, None]
        return gx.solve(gx.Problem([-1.0], G=G, h=h, cones=cones)).x[0]

    value, slope = jax.value_and_grad(least)(gx.hvec(matrix))
    vector = np.linalg.eigh(matrix)[1][:, 0]
    np.testing.assert_allclose(value, 1, atol=1e-7)
    expected = np.outer(vector, vector.conj())
    np.testing.assert_allclose(gx.hmat(slope), expected, atol=1e-6)


def test_a_tpu_is_asked_to_factor_no_complex128():
    cones = [gx.HermitianPSD(2), *complex_forms()]
    m = sum(cone.dim for cone in cones)

    def loss(G):
        problem = gx.Problem(jnp.ones(3), G=G, h=jnp.ones(m), cones=cones)
        return jnp.sum(gx.solve(problem, throw=False).x)

    traced = jax.jit(jax.grad(loss)).trace(jnp.ones((m, 3)))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    calls = re.findall(r"stablehlo\.(?:cholesky|triangular_solve|custom_call).*", text)
    assert calls and not [line for line in calls if "complex<" in line]
