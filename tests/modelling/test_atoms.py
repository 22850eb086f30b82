"""Every convex function against CVXPY: its solution, its dual and its gradient.

The functions of a family share one model, in which each has variables of its own. So they
compile once.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_functions import FAMILIES, data

import gordax as gx

DATA = data(np.random.default_rng(0))
TARGET = np.array([1.9, 0.7, 1.3, 2.2, 0.9, 1.6])
SCORES = np.array([1.0, -2.0, 0.5, 1.5, -1.0, 0.7])
CASES = [(family, name) for family, members in FAMILIES.items() for name in members]
TIGHT = dict(tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
QUICK = [f"{family}-{name}" for family, name in CASES if family == "piecewise"]

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*is being approximated"
)


class Reference(NamedTuple):
    x: np.ndarray
    value: float
    """Of the function at `x`."""
    dual: float | None


def bound(family, name):
    """A bound on the function that some point meets strictly.

    With a rounder margin, entries of `TARGET` tie, and the solution has no derivative.
    """
    return reference(family, name, False).value + 0.037


@functools.cache
def reference(family, name, as_constraint):
    """CVXPY's solution with the function as a cost, or at most its `bound`."""
    x = cp.Variable(6)
    value = FAMILIES[family][name][1](x, DATA)
    distance = cp.sum_squares(x - TARGET)
    if as_constraint:
        limit = value <= bound(family, name)
        cp.Problem(cp.Minimize(distance), [limit]).solve(cp.CLARABEL, **TIGHT)
        dual = float(np.squeeze(limit.dual_value))
    else:
        cp.Problem(cp.Minimize(distance + value)).solve(cp.CLARABEL, **TIGHT)
        dual = None
    return Reference(x.value, float(np.squeeze(value.value)), dual)


@functools.cache
def solver(family, as_constraint, dtype):
    """The result, and the gradient of a score of each point in that point's own data."""
    functions = {name: pair[0] for name, pair in FAMILIES[family].items()}

    def model(points, args):
        cost = 0
        limits = {}
        for name, function in functions.items():
            own, target, level = args[name]
            cost += jnp.sum((points[name] - target) ** 2)
            if as_constraint:
                limits[name] = gx.at_most(function(points[name], own), level)
            else:
                cost += function(points[name], own)
        return cost, limits

    def score(args):
        result = gx.minimize(model, dict.fromkeys(functions, np.zeros(6, dtype)), args)
        return sum(SCORES.astype(dtype) @ x for x in result.variables.values()), result

    return jax.jit(jax.grad(score, has_aux=True))


def arguments(family, dtype):
    args = {name: (DATA, TARGET, bound(family, name)) for name in FAMILIES[family]}
    return jax.tree.map(lambda v: np.asarray(v, dtype), args)


def direction():
    """One that leaves the labels alone, and `Q` symmetric."""
    rng = np.random.default_rng(1)
    own, target, level = jax.tree.map(
        lambda v: rng.normal(size=np.shape(v)), (DATA, TARGET, 0)
    )
    return own._replace(Q=own.Q + own.Q.T, labels=0 * own.labels), target, level


@functools.cache
def solved(family, as_constraint, dtype):
    return solver(family, as_constraint, dtype)(arguments(family, dtype))


@functools.cache
def differences(family, as_constraint):
    """Central differences of each point, in float64."""
    step = 1e-4

    def at(length):
        args = {
            name: jax.tree.map(lambda v, d: v + length * d, own, direction())
            for name, own in arguments(family, "float64").items()
        }
        return solver(family, as_constraint, "float64")(args)[1].variables

    return jax.tree.map(lambda a, b: SCORES @ (a - b) / (2 * step), at(step), at(-step))


def check(family, name, as_constraint, dtype):
    gradients, result = solved(family, as_constraint, dtype)
    x, level, dual = reference(family, name, as_constraint)
    np.testing.assert_allclose(result.variables[name], x, atol=2e-4)
    value = FAMILIES[family][name][0](result.variables[name].astype(float), DATA)
    np.testing.assert_allclose(value, level, rtol=2e-4, atol=2e-4)
    if as_constraint:
        np.testing.assert_allclose(result.duals[name], dual, atol=2e-3)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradients[name], direction())))
    np.testing.assert_allclose(
        slope, differences(family, as_constraint)[name], 2e-3, 2e-3
    )


@pytest.mark.slow_except(*QUICK)
@pytest.mark.parametrize(("family", "name"), CASES)
def test_as_a_cost(family, name):
    check(family, name, False, "float64")


@pytest.mark.parametrize(("family", "name"), CASES)
def test_it_is_recognised_with_traced_data(family, name):
    function, _ = FAMILIES[family][name]

    def formulate(data):
        def model(x):
            return 0, gx.at_most(function(x, data), 1, penalty=1)

        return gx.formulate(model, np.zeros(6))

    columns = jax.eval_shape(formulate, DATA).names.columns
    assert len(columns) > 6
    assert all("@convex_functions.py:" in column for column in columns[6:])


@pytest.mark.slow_except("piecewise")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_objective_is_the_models_own(family):
    _, result = solved(family, False, "float64")
    expected = sum(
        level + np.sum((x - TARGET) ** 2)
        for x, level, _ in (reference(family, name, False) for name in FAMILIES[family])
    )
    np.testing.assert_allclose(result.objective, expected, 1e-7)
    np.testing.assert_allclose(result.solution.objective, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "name"), CASES)
def test_as_a_constraint(family, name):
    check(family, name, True, "float64")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "name"), CASES)
def test_with_float32_data(family, name):
    check(family, name, False, "float32")
