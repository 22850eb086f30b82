"""The small linear algebra that cones share, against NumPy."""

import jax
import numpy as np
import pytest
from generated import as_member

from gordax.backend import least_eigenvalue
from gordax.cones.metric import DenseMetric, sine_in


def hermitian_matrices(rng, order, dtype):
    def rotated(spectrum):
        square = rng.normal(size=(order, order)).astype(dtype)
        if np.iscomplexobj(square):
            square += 1j * rng.normal(size=(order, order))
        basis = np.linalg.qr(square)[0]
        return basis * spectrum @ basis.conj().T

    normal = rng.normal(size=order)
    ones = np.ones(order)
    matrices = [
        *(rotated(scale * normal) for scale in (1, 1e-25, 1e25)),
        rotated(np.logspace(-12, 0, order)),
        rotated(np.sign(normal) + 1e-9 * normal),
        np.diag(normal) + 1e-20 * rotated(normal),
        np.diag(normal),
        *(scale * np.outer(ones, ones) for scale in (-1, 0, 1)),
    ]
    return np.array(matrices, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("order", [1, 2, 9, 20])
def test_least_eigenvalue(rng, order, dtype):
    matrices = hermitian_matrices(rng, order, dtype)
    least = jax.jit(jax.vmap(as_member(least_eigenvalue)))
    spectra = np.linalg.eigvalsh(matrices.astype(complex))
    allowed = 8 * order * np.finfo(dtype).eps * np.abs(spectra).max(axis=1)
    assert np.all(np.abs(least(matrices) - spectra[:, 0]) <= allowed)
    matrices[::2, -1, 0] = np.nan
    matrices[1::2, 0, 0] = np.inf
    assert np.isnan(least(matrices)).all()


@pytest.mark.parametrize("size", [1, 3, 4, 5])
def test_dense_metric(rng, size):
    root = rng.normal(size=(size, size))
    u, v = rng.normal(size=(2, size))
    matrix = root @ root.T + np.eye(size)
    upper = np.linalg.cholesky(matrix).T
    metric = jax.jit(DenseMetric.of)(matrix)
    np.testing.assert_allclose(metric.factor, upper, atol=1e-12)
    np.testing.assert_allclose(metric.frame, np.linalg.inv(upper), atol=1e-12)

    square = u @ matrix @ u - (u @ v) ** 2 / (v @ np.linalg.solve(matrix, v))
    np.testing.assert_allclose(jax.jit(sine_in)(matrix, u, v) ** 2, square, atol=1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(jax.jit(sine_in)(matrix, u, v))
    assert np.isnan(jax.jit(lambda m: DenseMetric.of(m).solve(v))(matrix)).all()
