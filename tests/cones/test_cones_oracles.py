"""Every closed form against autodiff, and the matrix functions against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from catalogue import hermitian_pack, state, third_symmetric
from problems import depth

import gordax as gx

CONES = [
    gx.Nonnegative(3),
    gx.SecondOrder(3),
    gx.PSD(2),
    gx.Exponential(),
    gx.Power(0.3),
    gx.RotatedSecondOrder(4),
    gx.GeneralisedPower([0.2, 0.3, 0.5], 2),
    gx.GeometricMean(3),
    gx.InfinityNorm(3),
    gx.RelativeEntropy(2),
    gx.LogDeterminant(2),
    gx.SpectralNorm(2, 3),
    gx.HermitianPSD(2),
    gx.QuantumEntropy(2),
    gx.QuantumRelativeEntropy(2, complex=True),
    gx.Dual(gx.InfinityNorm(2)),
]


@pytest.mark.slow_except("Nonnegative", "SecondOrder", "PSD", "Exponential", "Power")
@pytest.mark.parametrize("cone", CONES, ids=lambda cone: type(cone).__name__)
def test_built_in_cone_passes_the_checker(cone):
    gx.check_cone(cone)


def test_hermitian_layout(rng):
    H = state(rng, 3, complex=True)
    vector, matrix = jax.jit(lambda H: (gx.hvec(H), gx.hmat(gx.hvec(H))))(H)
    np.testing.assert_allclose(vector, hermitian_pack(H), atol=1e-15)
    np.testing.assert_allclose(matrix, H, atol=1e-15)


def test_logm_has_every_derivative_where_eigenvalues_repeat(rng):
    """The logarithm of a block Toeplitz matrix holds the Taylor coefficients."""
    E = state(rng, 3)
    W = state(rng, 3)

    @jax.jit
    def derivatives(X):
        def value(t):
            return jnp.sum(W * gx.logm(X + t * E))

        first = jax.grad(value)
        second = jax.grad(first)
        return jnp.stack([f(0.0) for f in (value, first, second, jax.jacfwd(second))])

    for X in (np.eye(3), np.diag([2, 2, 2 + 1e-13]), np.diag([1e-2, 1e-2, 1e6])):
        big = np.kron(np.eye(4), X) + np.kron(np.eye(4, k=1), E)
        blocks = np.split(scipy.linalg.logm(big)[:3], 4, axis=1)
        expected = [np.sum(W * block) for block in blocks] * np.array([1, 1, 2, 6])
        np.testing.assert_allclose(derivatives(X), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("cone", [gx.Exponential(), gx.Power(0.3)])
def test_dual_membership_in_closed_form_and_by_newton(cone, rng):
    points = rng.normal(size=(200, 3)) * 10 ** rng.uniform(-3, 3, size=(200, 1))
    expected = [depth(cone, z, dual=True) > 0 for z in points]
    assert 10 < sum(expected) < 190
    closed, newton = jax.jit(
        jax.vmap(
            lambda z: (cone.invert_gradient(-z), gx.Cone.invert_gradient(cone, -z))
        )
    )(points)
    for shadows in (closed, newton):
        assert [depth(cone, s) > 0 for s in np.asarray(shadows)] == expected
    np.testing.assert_allclose(
        closed[np.array(expected)], newton[np.array(expected)], 1e-7
    )


def test_hyperbolic_membership_is_more_than_a_positive_polynomial(rng):
    points = rng.normal(size=(200, 4)) + 0.3
    expected = [np.roots(np.polyder(np.poly(s))).min() > 0 for s in points]
    cone = gx.Hyperbolic(third_symmetric, np.ones(4))
    inside, value = jax.jit(jax.vmap(lambda s: (cone.contains(s), cone.barrier(s))))(
        points
    )
    assert inside.tolist() == expected
    assert np.sum(np.isfinite(value)) > sum(expected) > 0


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: gx.RotatedSecondOrder(1), "at least 2"),
        (lambda: gx.SpectralNorm(2, 2.5), "columns must be an integer"),
        (lambda: gx.QuantumRelativeEntropy(0), "order must be at least 1"),
        (lambda: gx.GeneralisedPower([0.5, 0.6], 1), "sum to 1"),
        (lambda: gx.GeneralisedPower([1.5, -0.5], 1), "positive"),
        (lambda: gx.GeneralisedPower(0.5, 1), "vector"),
        (lambda: gx.Dual(gx.Exponential), "needs a cone"),
        (lambda: gx.hmat(np.ones(3)), "length k²"),
        (lambda: gx.logm(np.ones((2, 3))), "square"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
