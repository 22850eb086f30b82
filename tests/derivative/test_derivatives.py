"""Implicit derivatives against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from problems import random_data

import gordax as gx

CONES = [
    gx.Power(0.4),
    gx.PSD(2),
    gx.Nonnegative(2),
    gx.Exponential(),
    gx.SecondOrder(3),
]


@pytest.mark.slow
def test_two_orders_on_every_cone_for_all_data(rng):
    data = random_data(rng, CONES, 5, 1, quadratic=True, bounds=True)
    start, unravel = ravel_pytree(data | dict(gap=0.5, offset=1.0))

    def outputs(theta):
        data = unravel(theta)
        gap = data.pop("gap")
        s = gx.solve(gx.Problem(**data, cones=CONES), gap=gap, throw=False)
        every = ravel_pytree([s.x, s.s, s.y, s.z, s.z_lb, s.z_ub, s.objective, s.gap])[
            0
        ]
        return every @ jnp.cos(jnp.arange(every.size, dtype=float))

    @jax.jit
    def orders(theta, direction):
        return jax.jvp(jax.value_and_grad(outputs), (theta,), (direction,))

    for direction in rng.normal(size=(3, start.size)):
        (_, gradient), (slope, bend) = orders(start, direction)
        (up, rise), (down, fall) = (
            orders(start + step * direction, direction)[0] for step in (1e-5, -1e-5)
        )
        assert slope == pytest.approx(float(up - down) / 2e-5, rel=1e-5)
        assert gradient @ direction == pytest.approx(float(slope), rel=1e-8)
        np.testing.assert_allclose(bend, (rise - fall) / 2e-5, rtol=1e-4, atol=1e-4)


def test_an_lp_has_a_useful_jacobian():
    def allocate(returns):
        problem = gx.Problem(-returns, A=jnp.ones((1, 3)), b=jnp.ones(1), lb=0.0)
        x = gx.solve(problem, gap=3e-2).x
        return x, x

    returns = jnp.array([[0.3, 0.1, -0.2], [0.0, 0.0, 0.5]])
    jacobians, points = jax.vmap(jax.jit(jax.jacrev(allocate, has_aux=True)))(returns)
    for jacobian, x in zip(jacobians, points, strict=True):
        expected = (np.diag(x**2) - np.outer(x**2, x**2) / (x @ x)) / 1e-2
        np.testing.assert_allclose(jacobian, expected, atol=1e-7)


def test_entropy_gives_the_jacobian_of_softmax():
    # Rows (t, x, 1) say that t ≤ −x log x.
    G = -np.concatenate([np.kron(np.eye(2), np.eye(3)[:, [k]]) for k in (1, 0)], axis=1)

    def weights(values):
        c = -jnp.append(values, jnp.full(2, 0.02))
        h = [0, 0, 1] * 2
        cones = [gx.Exponential()] * 2
        problem = gx.Problem(c, A=[[1, 1, 0, 0]], b=[1], G=G, h=h, cones=cones)
        return gx.solve(problem).x[:2]

    values = jnp.array([0.71, 0.68])
    expected = jax.jacfwd(lambda v: jax.nn.softmax(v / 0.02))(values)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(weights))(values), expected, 1e-3)


@jax.jit
def clipped(target, ub, cotangent, max_steps=50):
    """`clip(target, 0, ub)` for each row of `ub`, with both gradients of a sum."""

    def member(target, ub):
        P = jnp.diag(jnp.array([0.05, 20]))
        problem = gx.Problem(-P @ target, P=P, lb=0, ub=ub)
        solution = gx.solve(problem, throw=False, max_steps=max_steps)
        return solution.x, solution.status

    x, pull, status = jax.vjp(
        lambda *a: jax.vmap(member, (None, 0))(*a), target, ub, has_aux=True
    )
    return x, status, *pull(cotangent)


@pytest.mark.parametrize(
    ("bad", "status"), [(-1.0, gx.Status.infeasible), (np.nan, gx.Status.invalid_input)]
)
def test_a_failed_member_disturbs_nothing(bad, status):
    target = jnp.array([2.0, 3])
    ub = jnp.array([[1, 5], [bad, 5], [jnp.inf, 2]])
    x, statuses, shared, own = clipped(target, ub, jnp.ones((3, 2)))
    assert list(statuses == status) == [False, True, False]
    assert np.isfinite(x).all()
    np.testing.assert_allclose(x[::2], [[1, 3], [2, 2]], atol=1e-5)
    np.testing.assert_allclose(shared, [1, 1], atol=1e-4)
    np.testing.assert_allclose(own[::2], [[1, 0], [0, 1]], atol=1e-4)
    assert not own[1].any() and own[2, 0] == 0


def test_the_pullback_is_linear(rng):
    target = jnp.array([2.0, 3])
    ub = jnp.asarray(rng.uniform(1, 4, (3, 2)))
    u, v = rng.normal(size=(2, 3, 2)) * np.array([1e-3, 1e3])[:, None, None]
    first, second, both = (
        clipped(target, ub, jnp.asarray(w))[2] for w in (u, v, u + v)
    )
    np.testing.assert_allclose(first + second, both, rtol=1e-10)
