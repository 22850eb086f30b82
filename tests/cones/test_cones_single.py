"""The checks of a barrier in float32: rounding is not blamed, and faults still are."""

import jax.numpy as jnp
import numpy as np
import pytest
import test_cones_custom as custom
from catalogue import third_symmetric
from test_cones_custom import Lorentz, PowerBarrier, exponential, orthant
from test_cones_oracles import CONES

import gordax as gx
from gordax.backend.precision import enable_x64


@pytest.fixture(autouse=True)
def _float32():
    with enable_x64(False):
        yield


def lorentz(s):
    return -jnp.log(s[0] ** 2 - s[1:] @ s[1:])


def log_determinant(s):
    return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(gx.smat(s)))))


def ball(s):
    return -jnp.log(1 - s @ s)


def check(cone):
    for seed in range(4):
        gx.check_cone(cone, seed=seed)


@pytest.mark.slow_except("lorentz-points0")
@pytest.mark.parametrize(
    "barrier, points",
    [
        (lorentz, [[1, 0, 0], [1, 0.9, 0], [1, 0.999, 0]]),
        (lorentz, [np.eye(4)[0], np.eye(10)[0]]),
        (exponential, [[-1, 1, 1], [-1e3, 1e-2, 1e2]]),
        (PowerBarrier(np.array(0.05)), [[1, 1, 0], [1e-3, 1e3, 0]]),
        (log_determinant, [[1, 0, 1, 0, 0, 1], [1e-3, 0, 1, 0, 0, 1e3]]),
        (orthant, [[1], [1e-6, 1, 1e6]]),
    ],
)
def test_valid_barriers_are_accepted(barrier, points):
    for point in points:
        check(gx.BarrierCone(barrier, point))


@pytest.mark.parametrize("scale", [1e-6, 1e-4, 1e-2, 1, 1e4, 1e6])
def test_the_scale_of_the_interior_point_does_not_matter(scale):
    check(gx.BarrierCone(lorentz, [scale, 0, 0]))
    check(gx.BarrierCone(exponential, [-scale, scale, scale]))
    check(gx.Hyperbolic(third_symmetric, np.full(4, scale)))


def test_a_formula_that_cancels_is_accepted_on_every_walk():
    cone = gx.Hyperbolic(third_symmetric, np.full(4, 1e4))
    for seed in range(300):
        gx.check_cone(cone, seed=seed)


def test_sets_and_subclasses_are_accepted():
    check(gx.sets.BarrierSet(ball, 1, [0, 0]))
    check(gx.sets.BarrierSet(lambda s: ball(s - 100), 1, [100, 100]))
    check(Lorentz())


@pytest.mark.slow_except("SecondOrder", "Exponential")
@pytest.mark.parametrize("cone", CONES, ids=lambda cone: type(cone).__name__)
def test_built_in_cones_are_accepted(cone):
    check(cone)


@pytest.mark.parametrize(
    "barrier, point, message",
    [
        *custom.test_unfit_barriers_are_refused.pytestmark[0].args[1],
        (lambda s: orthant(s) + s[0], [1e-6, 1e-6], "homogeneous"),
    ],
)
def test_unfit_barriers_are_still_refused(barrier, point, message):
    with pytest.raises(ValueError, match=message):
        gx.BarrierCone(barrier, point)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_barrier_that_is_not_self_concordant_is_found_at_any_scale(scale):
    cone = gx.BarrierCone(lambda s: 0.9 * lorentz(s), [scale, 0, 0])
    with pytest.raises(ValueError, match="self-concordant"):
        gx.check_cone(cone)


def test_the_checker_still_names_every_fault():
    custom.test_checker_names_every_fault()


def test_unfit_sets_are_still_refused():
    with pytest.raises(ValueError, match="parameter"):
        gx.sets.BarrierSet(lambda s: 9 * ball(s), 1, [0, 0])
    with pytest.raises(ValueError, match="conjugate"):
        gx.check_cone(gx.sets.BarrierSet(ball, 1, [0, 0], jnp.sum))
