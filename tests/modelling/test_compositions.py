"""Random compositions against CVXPY, which also says whether the rules show them convex.

Clarabel solves the problem that `formulate` finds, so that nothing is compiled.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import entr, logsumexp

import gordax as gx

SIZE = 3
ONES = np.ones(SIZE)


def repeated(reduction, other):
    """A reduction as a function from vectors to vectors."""
    return lambda v: reduction(v) * ONES, lambda v: other(v) * ONES


UNARY = [
    (jnp.abs, cp.abs),
    (jax.nn.relu, cp.pos),
    (jnp.square, cp.square),
    (jnp.negative, lambda v: -v),
    (lambda v: jnp.exp(v / 4), lambda v: cp.exp(v / 4)),
    (lambda v: jnp.log(v + 6), lambda v: cp.log(v + 6)),
    (lambda v: jnp.sqrt(v + 6), lambda v: cp.sqrt(v + 6)),
    (lambda v: 1 / (v + 6), lambda v: cp.inv_pos(v + 6)),
    (lambda v: entr(v + 6) / 6, lambda v: cp.entr(v + 6) / 6),
    (lambda v: jnp.minimum(v, 0.3), lambda v: cp.minimum(v, 0.3)),
    (jax.nn.softplus, cp.logistic),
    (optax.huber_loss, lambda v: cp.huber(v) / 2),
    (jnp.cumsum, cp.cumsum),
    repeated(jnp.linalg.norm, cp.norm),
    repeated(jnp.max, cp.max),
    repeated(logsumexp, cp.log_sum_exp),
    repeated(lambda v: gx.atoms.sum_largest(v, 2), lambda v: cp.sum_largest(v, 2)),
]
BINARY = [
    (jnp.add, lambda a, b: a + b),
    (jnp.subtract, lambda a, b: a - b),
    (jnp.maximum, cp.maximum),
    (jnp.minimum, cp.minimum),
]


def composition(rng, depth):
    """The same function in JAX and in CVXPY."""
    if depth == 0:
        A = rng.normal(size=(SIZE, SIZE)) / 2
        b = rng.normal(size=SIZE) / 2
        return lambda x: A @ x + b, lambda x: A @ x + b
    ours, theirs = composition(rng, depth - 1)
    if rng.random() < 0.7:
        f, g = UNARY[rng.integers(len(UNARY))]
        return lambda x: f(ours(x)), lambda x: g(theirs(x))
    f, g = BINARY[rng.integers(len(BINARY))]
    our_other, their_other = composition(rng, rng.integers(depth))
    return lambda x: f(ours(x), our_other(x)), lambda x: g(theirs(x), their_other(x))


def membership(cone, s):
    if isinstance(cone, gx.Nonnegative):
        return s >= 0
    if isinstance(cone, gx.Exponential):
        return cp.ExpCone(*s)
    if isinstance(cone, gx.RotatedSecondOrder):
        return cp.SOC(s[0] + s[1], cp.hstack([s[:1] - s[1:2], 2**0.5 * s[2:]]))
    assert isinstance(cone, gx.SecondOrder)
    return cp.SOC(s[0], s[1:])


def solved_by_clarabel(problem):
    p = jax.device_get(problem)
    x = cp.Variable(p.c.size)
    cost = cp.quad_form(x, cp.psd_wrap(p.P)) / 2 + p.c @ x + p.offset
    constraints = [] if p.A is None else [p.A @ x == p.b]
    for bound, sign in ((p.lb, 1), (p.ub, -1)):
        if bound is not None:
            constraints.append(
                sign * (x - np.nan_to_num(bound))[np.isfinite(bound)] >= 0
            )
    for limit, sign in ((p.l, 1), (p.u, -1)):
        if limit is not None:
            rows = np.isfinite(limit)
            cost += p.penalty[rows] @ cp.pos(sign * (limit[rows] - p.C[rows] @ x))
    start = 0
    for cone in p.cones:
        rows = slice(start, start + cone.dim)
        constraints.append(membership(cone, p.h[rows] - p.G[rows] @ x))
        start += cone.dim
    value = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    return x.value[:SIZE], value


def formulated(function, weights):
    """With the weights traced."""

    def model(x, weights):
        return x @ x + weights @ function(x), gx.between(-1, x, 1)

    return jax.jit(lambda weights: gx.formulate(model, jnp.zeros(SIZE), weights))(
        weights
    )


def with_curvature(seed, is_convex):
    rng = np.random.default_rng(seed)
    while True:
        ours, theirs = composition(rng, 3)
        if theirs(cp.Variable(SIZE)).is_convex() == is_convex:
            return ours, theirs, rng


@pytest.mark.slow_except(*map(str, range(12)))
@pytest.mark.parametrize("seed", range(60))
def test_a_convex_composition_has_cvxpys_optimum(seed):
    ours, theirs, rng = with_curvature(seed, is_convex=True)
    weights = rng.uniform(0.5, 2, SIZE)
    x = cp.Variable(SIZE)
    cost = cp.Minimize(cp.sum_squares(x) + weights @ theirs(x))
    expected = cp.Problem(cost, [cp.abs(x) <= 1]).solve(cp.CLARABEL)

    solution, value = solved_by_clarabel(formulated(ours, weights))
    np.testing.assert_allclose(value, expected, 1e-6, 1e-6)
    np.testing.assert_allclose(solution, x.value, atol=2e-3)
    np.testing.assert_allclose(
        solution @ solution + weights @ ours(solution), value, 1e-6, 1e-6
    )


@pytest.mark.slow_except(*map(str, range(20)))
@pytest.mark.parametrize("seed", range(100))
def test_any_other_is_refused_unless_it_is_convex(seed):
    """gordax sees some things that CVXPY does not, such as that `√x²` is `x`."""
    ours, _, rng = with_curvature(seed, is_convex=False)
    try:
        gx.formulate(lambda x: (0, gx.at_most(ours(x), 1)), jnp.zeros(SIZE))
    except ValueError as error:
        assert "is not convex" in str(error)
    else:
        a, b = rng.uniform(-1, 1, (2, 200, SIZE))
        values = jax.vmap(ours)
        assert not np.any(values((a + b) / 2) > (values(a) + values(b)) / 2 + 1e-9)
