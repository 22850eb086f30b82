"""However a problem is written, its answer, its gradient and its status stay the same."""

import functools

import jax
import numpy as np
import planted
import pytest
from planted import WEIGHTS, assert_certificates, backward_error, disguised, stacked

import gordax as gx

pytestmark = pytest.mark.single

DOUBLE = jax.config.jax_enable_x64
BOUNDS = dict(float64=(1e-6, 1e-4, 1e-3), float32=(1e-4, 2e-2, 1e-2))
"""For each precision, those of the backward error, the point and the gradient."""
if DOUBLE:
    BOUNDS = dict(float64=(1e-8, 1e-7, 1e-6))
MEMBERS = 50
MU = 1e-3


@pytest.fixture(params=BOUNDS)
def precision(request):
    return request.param


def label(value):
    changes = value if isinstance(value, tuple) else (value,)
    return "+".join(change.__name__ for change in changes)


@functools.partial(jax.jit, static_argnames=("precision", "sparse"))
def solved(data, weights, gap, precision, sparse=False):
    solver = gx.PredictorCorrector(linear_solver=gx.SparseLDL() if sparse else None)

    def loss(data, weights, gap):
        solution = gx.solve(
            gx.Problem(**data), solver, gap=gap, precision=precision, throw=False
        )
        return solution.x @ weights, solution

    return jax.vmap(jax.grad(loss, has_aux=True))(data, weights, gap)


def sweep(precision, *changes, mu=0.0, gap=None, count=MEMBERS, sparse=False):
    """Half LPs and half QPs: the members, their data, gradients and solutions."""
    members = [
        member
        for quadratic in (False, True)
        for member in disguised(0, count // 2, quadratic, *changes, mu=mu)
    ]
    data = stacked(members)
    costs = np.array([member.cost for member in members])
    gap = mu * costs * planted.degree(data) if mu else gap and gap * costs
    weights = np.stack([WEIGHTS @ member.basis for member in members])
    return members, data, *jax.device_get(solved(data, weights, gap, precision, sparse))


def assert_right(precision, members, data, gradient, solution, status="optimal"):
    tolerance, point, slope = BOUNDS[precision]
    assert np.all(solution.status == getattr(gx.Status, status))
    assert backward_error(data, solution).max() <= 1.01 * tolerance
    for i, member in enumerate(members):
        np.testing.assert_allclose(member.point(solution.x[i]), member.core.x, 0, point)
        found = member.gradient({name: value[i] for name, value in gradient.items()})
        expected = member.core.gradient
        assert np.linalg.norm(found - expected) <= slope * np.linalg.norm(expected)


DEPENDENT = [
    planted.split_equality,
    planted.rows_force_each_other,
    planted.dependent_equalities,
]
SINGLY = [*planted.WITH_INTERIOR, *planted.WITHOUT_INTERIOR, planted.repeated_rows]
JOINTLY = [
    (a, b) for a in DEPENDENT for b in (planted.all_scaled, planted.large_penalty)
]


@pytest.mark.parametrize("changes", [(c,) for c in SINGLY] + JOINTLY, ids=label)
def test_the_solution_and_its_own_gradient(precision, changes):
    assert_right(precision, *sweep(precision, *changes))


@pytest.mark.parametrize("change", planted.WITH_INTERIOR, ids=label)
def test_the_point_with_a_gap(precision, change):
    assert_right(precision, *sweep(precision, change, mu=MU))


@pytest.mark.parametrize("change", [*DEPENDENT, planted.large_penalty], ids=label)
def test_on_the_sparse_path(precision, change):
    assert_right(precision, *sweep(precision, change, count=8, sparse=True))


@pytest.mark.parametrize(
    "change", [planted.split_equality, planted.free_ray], ids=label
)
def test_a_gap_with_no_interior_gives_the_solution(precision, change):
    assert_right(precision, *sweep(precision, change, gap=1e-2), status="no_interior")


@pytest.mark.parametrize(
    "change", [*DEPENDENT, planted.free_direction, planted.free_ray], ids=label
)
def test_what_nothing_determines_stays_bounded(precision, change):
    solution = sweep(precision, change)[-1]
    assert max(np.abs(v).max() for v in (solution.x, solution.y, solution.z)) < 1e4


FAULTS = {
    (planted.crossed_rows,): "infeasible",
    (planted.crossed_equalities,): "infeasible",
    (planted.crossed_bounds,): "infeasible",
    (planted.crossed_bounds, planted.large_variable): "infeasible",
    (planted.crossed_rows, planted.split_equality): "infeasible",
    (planted.crossed_rows, planted.free_ray): "infeasible",
    (planted.crossed_rows, planted.descent_ray): "infeasible",
    (planted.descent_ray,): "unbounded",
    (planted.descent_ray, planted.split_equality): "unbounded",
}


@pytest.mark.parametrize("gap", [None, 1e-2])
@pytest.mark.parametrize("changes", FAULTS, ids=label)
def test_certificates_hold_and_have_no_gradient(precision, changes, gap):
    _, data, gradient, solution = sweep(precision, *changes, gap=gap)
    assert np.all(solution.status == getattr(gx.Status, FAULTS[changes]))
    assert_certificates(data, solution, FAULTS[changes], 1e-6 if DOUBLE else 2e-3)
    assert not any(value.any() for value in gradient.values())
