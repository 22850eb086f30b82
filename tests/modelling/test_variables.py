"""Complex, symmetric and Hermitian variables, `maximize`, and what atoms add."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gordax as gx


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_the_least_complex_solution_with_its_dual_and_its_gradient(rng):
    A = complex_normal(rng, 2, 4)
    b = complex_normal(rng, 2)

    def model(z, b):
        return jnp.sum(abs(z) ** 2) / 2, gx.equal(A @ z, b)

    def solve(b):
        result = gx.minimize(model, jnp.zeros(4, complex), b)
        return abs(result.variables[0]), result

    slope, result = jax.grad(solve, has_aux=True)(b)
    assert_allclose(result.variables, np.linalg.pinv(A) @ b, atol=1e-8)
    assert_allclose(result.variables + A.conj().T @ result.duals, 0, atol=1e-8)
    assert_allclose(
        slope, jax.grad(lambda b: abs(np.linalg.pinv(A)[0] @ b))(b), atol=1e-7
    )


def test_complex_magnitudes_shrink_towards_zero(rng):
    target = np.array([3 + 4j, 0.3j, -2])

    def model(z):
        return jnp.linalg.norm(z - target) ** 2 / 2 + abs(z).sum(), gx.at_most(
            jnp.linalg.norm(z), 9
        )

    z = gx.minimize(model, jnp.zeros(3, complex)).variables
    assert_allclose(z, [2.4 + 3.2j, 0, -1], atol=1e-6)


@pytest.mark.slow_except("Hermitian")
@pytest.mark.parametrize("kind", [gx.Symmetric, gx.Hermitian])
def test_the_nearest_semidefinite_matrix_and_the_inverse(kind, rng):
    M = complex_normal(rng, 3, 3) if kind is gx.Hermitian else rng.normal(size=(3, 3))
    M += M.conj().T
    S = M @ M + np.eye(3)

    def model(v):
        distance = jnp.sum(abs(v["near"] - M) ** 2)
        likelihood = (
            jnp.linalg.slogdet(v["inverse"])[1] - jnp.trace(S @ v["inverse"]).real
        )
        return likelihood - distance, gx.psd(v["near"])

    result = gx.maximize(model, {"near": kind(3), "inverse": kind(3)})
    values, vectors = np.linalg.eigh(M)
    assert_allclose(
        result.variables["near"], vectors * values.clip(0) @ vectors.conj().T, atol=1e-6
    )
    assert_allclose(result.variables["inverse"], np.linalg.inv(S), atol=1e-6)
    expected = -np.linalg.slogdet(S)[1] - 3 - np.sum(values.clip(max=0) ** 2)
    assert_allclose([result.objective, result.solution.objective], expected, 1e-7)


def test_a_matrix_variable_needs_an_order():
    with pytest.raises(ValueError, match="order must be a whole number"):
        gx.Symmetric(0)


def budget(x, total):
    return jnp.log(x).sum(), {"budget": gx.at_least(total, abs(x).sum(), penalty=2.0)}


def test_a_soft_convex_constraint_has_its_dual_and_a_warm_start_saves_steps():
    """Each `1/xᵢ` is the dual, which the penalty caps."""

    def tick(last, total):
        now = gx.maximize(budget, jnp.zeros(3), total, init=last)
        return now, now

    blank = gx.Result.blank(budget, jnp.zeros(3), 1.0, maximize=True)
    _, results = jax.lax.scan(tick, blank, jnp.array([6.0, 6.01, 0.3]))
    assert_allclose(results.duals["budget"], [0.5, 3 / 6.01, 2], atol=1e-6)
    assert_allclose(results.objective[2], 3 * np.log(0.5) - 2 * 1.2, atol=1e-6)
    assert results.solution.steps[1] < results.solution.steps[0]


def test_added_variables_are_named_by_the_users_lines():
    def model(v):
        length = jnp.linalg.norm(v["z"])
        return jnp.trace(v["X"]), {"short": gx.at_most(length, -1, penalty=np.inf)}

    problem = gx.formulate(model, {"X": gx.Symmetric(2), "z": jnp.zeros(1, complex)})
    name = f"norm@test_variables.py:{model.__code__.co_firstlineno + 1}"
    stated = ("X[0,0]", "X[0,1]", "X[1,1]", "z[0].real", "z[0].imag")
    assert problem.names.columns == (*stated, f"{name}[0]")
    report = str(gx.diagnose(problem))
    assert "short" in report and name in report


def test_a_limit_on_one_atom_adds_no_variable_and_may_be_infinite():
    target = np.array([3.0, 4, 5, -2])

    def model(x, radius):
        limits = {
            "disc": gx.at_most(2 * jnp.linalg.norm(x[:2]), 2 * radius),
            "box": gx.at_least(1, abs(x[2:])[::-1]),
        }
        return jnp.sum((x - target) ** 2) / 2, limits

    problem = gx.formulate(model, jnp.zeros(4), 1.0)
    assert problem.c.size == 4 and problem.ub.tolist() == [np.inf, np.inf, 1, 1]

    def solve(radius):
        result = gx.minimize(model, jnp.zeros(4), radius)
        return result.variables[0], result

    slopes, result = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(
        jnp.array([1, 9, np.inf])
    )
    assert_allclose(
        result.variables, [[0.6, 0.8, 1, -1], [3, 4, 1, -1], [3, 4, 1, -1]], atol=1e-6
    )
    assert_allclose(result.duals["disc"], [2, 0, 0], atol=1e-6)
    assert_allclose(result.duals["box"], [[1, 4]] * 3, atol=1e-6)
    assert_allclose(slopes, [0.6, 0, 0], atol=1e-6)
