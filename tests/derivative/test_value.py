"""`optimal_value` and the losses, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import gordax as gx


def simplex(c):
    return gx.Problem(c, A=jnp.ones((1, 3)), b=1.0, lb=0.0)


COST = np.array([0.3, 0.1, 0.5])


@pytest.mark.single
@pytest.mark.parametrize("units", [1.0, 3e3])
def test_the_value_has_the_barrier_and_its_gradient_is_the_solution(units):
    c = units * COST
    mu = units * 0.1
    y = scipy.optimize.brentq(lambda y: np.sum(mu / (c + y)) - 1, -0.09 * units, units)
    x = mu / (c + y)
    both = jax.value_and_grad(lambda c, gap: gx.optimal_value(simplex(c), gap), (0, 1))
    value, (slope, by_gap) = jax.jit(both)(c, 3 * mu)
    assert_allclose(value, c @ x - mu * np.log(x).sum(), rtol=1e-6)
    assert_allclose(slope, x, rtol=1e-5)
    assert_allclose(by_gap, -np.log(x).mean(), rtol=1e-5)
    assert_allclose(gx.optimal_value(simplex(c)), c.min(), rtol=1e-6)


def mixed(t):
    G = -jnp.eye(4)[:3] * (1 + t[0])
    return gx.Problem(
        jnp.array([1, 2, -3, 1]) + t[1],
        P=t[2] + jnp.ones(4),
        A=jnp.array([[1, t[3], 0, 1]]),
        b=2 + t[4],
        G=G,
        h=jnp.array([t[5], 0, 0]),
        cones=gx.Power(0.4 + t[6]),
        lb=jnp.array([-5, -5, -5, 1 + t[7]]),
        ub=jnp.array([5, 5, 5, 1 + t[7]]),
        C=jnp.ones((1, 4)),
        u=t[8],
        penalty=0.5 + t[9],
        offset=t[10],
        sense=-1,
    )


@pytest.mark.slow_except("0.3")
@pytest.mark.parametrize("gap", [None, 0.3])
def test_two_derivatives_in_every_datum(gap):
    def value(t):
        return gx.optimal_value(mixed(t), gap)

    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    steps = 1e-3 * np.eye(11)
    (above, rising) = both(steps)
    (below, falling) = both(-steps)
    assert_allclose(both(0 * steps)[1][0], (above - below) / 2e-3, atol=3e-5)
    assert_allclose(
        jax.jit(jax.hessian(value))(np.zeros(11)), (rising - falling) / 2e-3, atol=2e-3
    )
    if gap is None:
        assert_allclose(above[0], gx.solve(mixed(steps[0])).objective, rtol=1e-7)


def test_the_gradient_factors_nothing():
    def factors(function):
        traced = jax.jit(function).trace(np.ones(12))
        return traced.lower(lowering_platforms=("tpu",)).as_text().count("@cholesky")

    def value(c):
        return gx.optimal_value(gx.Problem(c, G=-np.eye(12), h=0.0), 0.1, throw=False)

    assert 0 < factors(jax.value_and_grad(value)) == factors(value)


def test_a_problem_with_no_solution():
    def value(data):
        return gx.optimal_value(
            gx.Problem(data[:1], G=[[1.0]], h=data[1:2], lb=data[2]), throw=False
        )

    data = jnp.array([[1, -1, 0], [1, 1, -np.inf], [np.nan, 1, 0], [-1, 1, 0]])
    values, slopes = jax.vmap(jax.value_and_grad(value))(data)
    assert_allclose(values, [np.inf, -np.inf, np.nan, -1], atol=1e-7)
    assert_allclose(slopes, [[0, 0, 0]] * 3 + [[1, -1, 0]], atol=1e-7)
    with pytest.raises(gx.SolveError, match="infeasible") as caught:
        gx.optimal_value(gx.Problem([1.0], lb=1.0, ub=0.0))
    assert isinstance(caught.value.solution, gx.Solution)
    with pytest.raises(ValueError, match="central path"):
        gx.optimal_value(
            gx.Problem.standard(COST, np.ones((1, 3)), 1), 0.1, solver=gx.GordanNewton()
        )


@pytest.mark.single
def test_the_gradient_of_the_fenchel_young_loss():
    target = np.array([1.0, 0, 0])
    slope = jax.grad(lambda c: gx.nn.fenchel_young_loss(simplex(c), target, 0.2))(COST)
    assert_allclose(slope, target - gx.solve(simplex(COST), gap=0.2).x, atol=1e-6)
    assert_allclose(
        gx.nn.fenchel_young_loss(simplex(COST), target, None), 0.2, atol=1e-6
    )


def test_spo_plus_by_its_definition_over_the_vertices(rng):
    predicted, true = rng.normal(size=(2, 20, 3))
    loss = jax.value_and_grad(lambda c, true: gx.nn.spo_plus_loss(simplex(c), true))
    values, slopes = jax.jit(jax.vmap(loss))(predicted, true)
    best = np.eye(3)[true.argmin(1)]
    tilted = true - 2 * predicted
    expected = tilted.max(1) + 2 * np.sum(predicted * best, 1) - true.min(1)
    assert_allclose(values, expected, atol=1e-6)
    assert_allclose(slopes, 2 * (best - np.eye(3)[tilted.argmax(1)]), atol=1e-6)
    assert (
        values >= true[np.arange(20), predicted.argmin(1)] - true.min(1) - 1e-6
    ).all()
