"""What a status promises, and input that must not be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from numpy.testing import assert_allclose

import gordax as gx

pytestmark = pytest.mark.single

OWN = jnp.result_type(float).name
EPS = float(jnp.finfo(OWN).eps)
TOLERANCE = 1e-8 if jax.config.jax_enable_x64 else 1e-4


@jax.jit
def each(data, gap, tolerance, max_steps=200):
    def one(data):
        options = dict(rtol=tolerance, atol=tolerance, max_steps=max_steps, throw=False)
        return gx.solve(gx.Problem(**data), gap=gap, precision=OWN, **options)

    return jax.vmap(one)(data)


def rounded(*changes):
    """Data whose sums are not exact."""
    data = planted.stacked(planted.disguised(1, 40, True, *changes))
    return {name: np.asarray(jnp.asarray(value * 1.1)) for name, value in data.items()}


@pytest.mark.parametrize("gap", [None, 1e-2])
def test_optimal_is_never_above_the_tolerance(gap):
    data = rounded(planted.scaled_rows)
    counts = []
    for tolerance in (TOLERANCE, 30 * EPS, 3 * EPS, EPS / 1e4):
        solution = each(data, gap, tolerance)
        optimal = np.asarray(solution.status == gx.Status.optimal)
        # The solver's own sums round too.
        assert np.all(
            planted.backward_error(data, solution)[optimal] <= tolerance + EPS
        )
        counts.append(optimal.sum())
    assert counts[0] == len(optimal) and counts[-1] == 0


def test_a_restart_keeps_the_best_point():
    """With no interior, the run for a gap is lost and another starts."""
    data = rounded(planted.split_equality)
    last = int(each(data, 1e-2, TOLERANCE).steps.max())
    gaps = [each(data, 1e-2, TOLERANCE, limit).gap for limit in range(last - 12, last)]
    first = each(data, 1e-2, TOLERANCE, 1).gap
    assert np.all(np.stack(gaps) < 0.1 * np.asarray(first))


def test_a_small_variable_beside_a_large_one():
    solution = gx.solve(gx.Problem([1.0, 1], lb=[0.0, 1e7], ub=[1.0, np.inf]))
    assert_allclose(solution.x, [0, 1e7], TOLERANCE, 1e-3)


@pytest.mark.parametrize("least", [1e-9, 1e-4, 1.0])
def test_weights_over_nine_orders(least):
    """Each variable goes to its clipped target, however little that is worth."""
    weights = least * np.geomspace(1, 1e9, 4).repeat(2)

    def clipped(target):
        x = gx.solve(gx.Problem(-weights * target, P=np.diag(weights), lb=0, ub=1)).x
        return x, x

    jacobian, x = jax.jit(jax.jacrev(clipped, has_aux=True))(jnp.array([0.4, 2] * 4))
    assert_allclose(x, [0.4, 1] * 4, atol=5e-3)
    assert_allclose(np.diag(jacobian), [1, 0] * 4, atol=1e-3)


def test_equal_bounds_are_an_equality():
    def solve(lb, ub):
        problem = gx.Problem([1.0, 2, 3, -1], A=np.ones((1, 4)), b=[3.0], lb=lb, ub=ub)
        solution = gx.solve(problem, gap=0.1)
        return solution.objective, solution

    lb = jnp.array([0, 0, 0.5, 1])
    ub = jnp.array([jnp.inf, jnp.inf, 0.5, 1])
    (by_lb, by_ub), found = jax.jit(jax.grad(solve, (0, 1), has_aux=True))(lb, ub)
    rest = gx.solve(gx.Problem([1.0, 2], A=np.ones((1, 2)), b=[1.5], lb=0), gap=0.1)
    assert_allclose(found.x, np.r_[rest.x, 0.5, 1], 1e-4)
    assert_allclose(found.gap, 0.1, 1e-4)
    y = float(rest.y[0])
    assert_allclose(found.z_lb[2:], [3 + y, 0], 1e-4)
    assert_allclose(found.z_ub[2:], [0, 1 - y], 1e-4)
    # Each bound has the slope only where it is the one that pushes.
    assert by_lb[3] == by_ub[2] == 0
    assert_allclose([by_lb[2], by_ub[3]], [2, -2], 1e-2)


def test_pinned_variables_that_break_an_equality():
    problem = gx.Problem([1.0, 1], A=[[1.0, 1]], b=[3.0], lb=[1, 1], ub=[1, 1])
    solution = gx.solve(problem, throw=False)
    assert solution.status == gx.Status.infeasible
    assert_allclose([*solution.y, *solution.z_ub], [-1, 1, 1], 1e-3)
    exact = gx.Problem([1.0, 1], A=[[1.0, 1]], b=[0.3], lb=[0.1, 0.2], ub=[0.1, 0.2])
    assert_allclose(gx.solve(exact).x, [0.1, 0.2])


@pytest.mark.parametrize("standard", [False, True])
def test_an_assignment_with_all_its_sums(standard):
    side = 20
    A = np.vstack([np.kron(*pair) for pair in both_orders(np.eye(side), np.ones(side))])
    c = np.random.default_rng(0).uniform(size=(4, side**2))
    b = np.ones(2 * side)
    problem = (
        gx.Problem.standard(c, A, b) if standard else gx.Problem(c, A=A, b=b, lb=0)
    )
    solution = gx.solve_batch(problem, gap=1e-2)
    x = np.asarray(solution.x, float)
    y = np.asarray(solution.y, float)
    assert_allclose(x @ A.T, 1, atol=1e-5)
    assert_allclose(x * (c + y @ A), 1e-2 / side**2, rtol=2e-2)
    assert np.abs(y).max() < 10


def both_orders(first, second):
    return (first, second), (second, first)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_gram_matrix_in_a_short_float(dtype):
    @jax.jit
    @jax.vmap
    def solve(P):
        return gx.solve(gx.Problem(jnp.ones(20), P=P, lb=-1, ub=1), throw=False)

    F = jax.random.normal(jax.random.key(0), (16, 20, 5), dtype)
    solution = solve(F @ F.mT)
    exact = F.astype(float) @ F.astype(float).mT
    assert np.all(solution.status == gx.Status.optimal)
    assert_allclose(solution.objective, solve(exact).objective, rtol=0.1)
    indefinite = (exact - jnp.eye(20)[None]).astype(dtype)
    assert np.all(solve(indefinite).status == gx.Status.invalid_input)
