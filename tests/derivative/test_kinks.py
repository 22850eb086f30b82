"""Near a kink, the derivative is that of the side which the solution is on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import gordax as gx
from gordax.unstable import enable_x64


def ball_jacobian(target):
    """That of the projection on the unit ball."""
    length = np.linalg.norm(target)
    if length < 1:
        return np.eye(target.size)
    return (np.eye(target.size) - np.outer(target, target) / length**2) / length


def on_second_order_cone(x):
    return gx.inside(jnp.append(1, x), gx.SecondOrder(3))


def on_semidefinite_cone(x):
    return gx.psd(jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))


def on_power_cone(x):
    return gx.inside(jnp.array([1 + x[0], 1 - x[0], x[1]]), gx.Power(0.5))


@pytest.mark.slow_except("on_second_order_cone-float32-0.0001")
@pytest.mark.parametrize("dtype, nearest", [("float32", 1e-4), ("float64", 1e-6)])
@pytest.mark.parametrize(
    "disc", [on_second_order_cone, on_semidefinite_cone, on_power_cone]
)
def test_a_projection_from_near_the_edge_of_a_disc(disc, dtype, nearest):
    def project(target):
        def model(x, _):
            return jnp.sum((x - target) ** 2), disc(x)

        return gx.minimize(model, jnp.zeros(2, dtype)).variables

    distances = np.outer([1, -1], np.geomspace(nearest, 1e-2, 4)).ravel()
    targets = np.outer(1 + distances, [0.6, 0.8]).astype(dtype)
    with enable_x64(dtype == "float64"):
        found = jax.jit(jax.vmap(jax.jacfwd(project)))(targets)
    expected = [ball_jacobian(target.astype(float)) for target in targets]
    assert_allclose(found, expected, atol=1e-3)


def test_a_nonnegative_fit_by_similar_columns(rng):
    """`P` has a condition number of 1e11, so a small multiplier holds back a large move."""
    times = np.linspace(0, 4, 300)
    M = np.exp(-np.outer(times, np.geomspace(0.2, 20, 30)))
    ridge = np.linalg.norm(M, 2) ** 2 / 1e11
    stacked = np.vstack([M, np.sqrt(ridge) * np.eye(30)])
    signals = 20 / (1 + times) + 0.02 * rng.normal(size=(16, 300))
    change = rng.normal(size=300)

    def fitted(signal):
        return M @ gx.solve(gx.Problem(-M.T @ signal, P=stacked.T @ stacked, lb=0)).x

    def slope(signal):
        return jax.jvp(fitted, (signal,), (change,))[1]

    for signal, found in zip(signals, jax.jit(jax.vmap(slope))(signals), strict=True):
        x, _ = scipy.optimize.nnls(stacked, np.r_[signal, np.zeros(30)], maxiter=9999)
        moved = np.linalg.lstsq(stacked[:, x > 0], np.r_[change, np.zeros(30)])[0]
        expected = M[:, x > 0] @ moved
        assert_allclose(found, expected, atol=1e-3 * abs(expected).max())
