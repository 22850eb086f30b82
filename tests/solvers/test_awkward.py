"""Degenerate, badly scaled and unsolvable problems, most of which share a compilation."""

import jax
import numpy as np
import pytest
from problems import assert_farkas, assert_ray, clarabel_solve, random_data, residuals

import gordax as gx

N = 6
EQUALITIES = 3
ROWS = 10


def padded(c, P=(), A=(), b=(), G=(), h=(), lb=-np.inf, ub=np.inf):
    """The data at one common size: zero columns, and rows `0 = 0` and `0 ≤ ∞`."""

    def grown(value, *shape, fill=0.0):
        full = np.full(shape, fill)
        value = np.asarray(value, float)
        if value.size:
            full[tuple(map(slice, value.shape))] = value
        return full

    return dict(
        c=grown(c, N),
        P=grown(P, N, N),
        A=grown(A, EQUALITIES, N),
        b=grown(b, EQUALITIES),
        G=grown(G, ROWS, N),
        h=grown(h, ROWS, fill=np.inf),
        lb=grown(np.broadcast_to(lb, len(c)), N, fill=-np.inf),
        ub=grown(np.broadcast_to(ub, len(c)), N, fill=np.inf),
    )


@pytest.fixture(params=[None, gx.SparseLDL()], ids=["dense", "sparse"])
def solve(request):
    solver = gx.PredictorCorrector(linear_solver=request.param)
    return lambda data: gx.solve(gx.Problem(**data), solver, throw=False)


SOLVABLE = {
    "no constraints": (dict(c=[-6], P=[[3]]), [2]),
    "equalities only": (dict(c=[0, 0], P=np.eye(2), A=[[1, 3]], b=[10]), [1, 3]),
    "zero rows": (dict(c=[2], P=[[1]], A=[[0]], b=[0], G=[[0]], h=[0]), [-2]),
    "a duplicate row": (dict(c=[2, 3], A=[[1, 1], [2, 2]], b=[4, 8], lb=0), [4, 0]),
    "a fixed variable": (dict(c=[1, -1], lb=[2, 0], ub=[2, 5]), [2, 5]),
    "opposed rows": (dict(c=[0], P=[[1]], G=[[1], [-1]], h=[3, -3]), [3]),
    "infinite h": (dict(c=[-4], P=[[1]], G=[[1], [1]], h=[np.inf, 1]), [1]),
    "h of 1e20": (dict(c=[-4], P=[[1]], G=[[1], [-1]], h=[1e20, 1e25]), [4]),
    "a distant bound": (dict(c=[1, 1], G=[[-1, -2]], h=[-2], lb=0, ub=1e12), [0, 1]),
    "an unsymmetric P": (dict(c=[-3, -3], P=[[2, 2], [0, 2]]), [1, 1]),
    "a huge solution": (dict(c=[1], G=[[-1e-4]], h=[-1e5]), [1e9]),
    "a nearly flat valley": (
        dict(c=[-1, 1], P=[[1 + 2**-27, 1], [1, 1 + 2**-27]]),
        [2**27, -(2**27)],
    ),
    "a distant target": (dict(c=[-1e12, -3e12], P=np.eye(2), lb=1), [1e12, 3e12]),
    "a tiny cost": (dict(c=[1e-9, -1e-9], lb=1, ub=2), [1, 2]),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_ordinary_input_is_solved(solve, name):
    data, x = SOLVABLE[name]
    solution = solve(padded(**data))
    assert solution.status == gx.Status.optimal
    np.testing.assert_allclose(solution.x[: len(x)], x, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("quadratic", [False, True])
def test_scaling_rows_changes_nothing(solve, rng, quadratic):
    for _ in range(10):
        data = random_data(rng, [gx.Nonnegative(ROWS)], N, EQUALITIES, quadratic)
        expected = clarabel_solve(data).obj_val
        for matrix, side in ("Ab", "Gh"):
            factors = 10.0 ** rng.choice([-6, 0, 6], len(data[side]))
            data[matrix] = factors[:, None] * data[matrix]
            data[side] = factors * data[side]
        solution = solve(padded(**data))
        assert solution.status == gx.Status.optimal
        assert solution.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_the_signs_of_the_duals(solve):
    data = padded([3, 5, -1], A=[[1, 1, 0]], b=[2], lb=0, ub=[9, 9, 4])
    solution = solve(data)
    np.testing.assert_allclose(solution.y[0], -3, atol=1e-6)
    np.testing.assert_allclose(solution.z_lb[:3], [0, 2, 0], atol=1e-6)
    np.testing.assert_allclose(solution.z_ub[:3], [0, 0, 1], atol=1e-6)
    assert max(residuals(data, solution)) < 1e-7


INFEASIBLE = {
    "inconsistent equalities": dict(c=[1, 1], A=[[1, 1], [1, 1]], b=[3, 4], lb=0),
    "those, with free variables": dict(c=[0, 0], A=[[1, 1], [2, 2]], b=[1, 3]),
    "a zero equality": dict(c=[1], P=[[1]], A=[[0]], b=[1]),
    "a zero inequality": dict(c=[1], P=[[1]], G=[[0]], h=[-1]),
    "crossed bounds": dict(c=[1], lb=1, ub=0.999),
    "with a ray as well": dict(c=[-1, 0], G=[[0, 1], [0, -1]], h=[1, -2], lb=0),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasibility_is_proved(solve, name):
    data = padded(**INFEASIBLE[name])
    assert_farkas(data, solve(data))


UNBOUNDED = {
    "no constraints": dict(c=[1]),
    "along an edge": dict(c=[-1, 0], G=[[1, -1]], h=[1], lb=0),
    "in the kernel of P": dict(c=[1, -1], P=[[1, 0], [0, 0]], lb=0),
    "in a skew kernel": dict(c=[1, -2, 0], P=np.outer([3, -1, 1], [3, -1, 1]), lb=0),
    "along an equality": dict(c=[1, 2], A=[[1, 1]], b=[1]),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unboundedness_is_proved(solve, name):
    data = padded(**UNBOUNDED[name])
    assert_ray(data, solve(data), tolerance=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        dict(c=[np.nan, 0]),
        dict(c=[np.inf, 0]),
        dict(G=[[np.nan, 1]], h=[1]),
        dict(G=[[1, 1]], h=[-np.inf]),
        dict(lb=np.nan),
        dict(P=[[1, 0], [0, -1e-3]]),
        dict(P=[[1, 2], [2, 1]]),
    ],
)
def test_invalid_data_get_their_status(solve, change):
    solution = solve(padded(**dict(c=[1, 1], lb=0, ub=1) | change))
    assert solution.status == gx.Status.invalid_input
    assert np.isfinite(solution.x).all()


def test_a_gap_needs_an_interior():
    def solve(data):
        return gx.solve(gx.Problem(**data), gap=1e-2, throw=False)

    for name in ("opposed rows", "zero rows"):
        data, x = SOLVABLE[name]
        solution = solve(padded(**data))
        assert solution.status == gx.Status.no_interior
        np.testing.assert_allclose(solution.x[: len(x)], x, atol=1e-6)
    for name in (
        "a fixed variable",
        "a duplicate row",
        "infinite h",
        "a distant bound",
    ):
        solution = solve(padded(**SOLVABLE[name][0]))
        assert solution.status == gx.Status.optimal
        assert solution.gap == pytest.approx(1e-2, rel=1e-5)
    for data in INFEASIBLE.values():
        assert_farkas(padded(**data), solve(padded(**data)))
    for data in UNBOUNDED.values():
        assert_ray(padded(**data), solve(padded(**data)), tolerance=1e-6)


def test_blocks_with_no_rows():
    none = np.zeros((0, 1))
    problem = gx.Problem([-6], P=[[3]], A=none, b=[], G=none, h=[])
    assert gx.solve(problem).x[0] == pytest.approx(2)


def test_conic_certificates_and_a_redundant_variable():
    cones = [gx.PSD(2), gx.Exponential()]
    # [[x, y], [y, x]] ⪰ 0 and exp(x) ≤ w; the last variable repeats the first.
    G = -np.array(
        [[1, 0, 0], [0, 2**0.5, 0], [1, 0, 0], [1, 0, 0], [0, 0, 0], [0, 0, 1]]
    )[:, [0, 1, 2, 0]]

    def solve(c, ub):
        data = dict(c=c, G=G, h=[0, 0, 0, 0, 1, 0], ub=[np.inf, np.inf, ub, np.inf])
        return data, gx.solve(gx.Problem(**data, cones=cones), throw=False)

    _, solution = solve([0, 1, 0, 0], np.e**2)
    assert solution.status == gx.Status.optimal
    assert solution.objective == pytest.approx(-2, rel=1e-6)
    assert_farkas(*solve([0, 1, 0, 0], 0.5), cones)
    assert_ray(*solve([0, 0, -1, 0], np.inf), cones)


def test_a_failure_under_jit_raises():
    data = padded(**INFEASIBLE["crossed bounds"])
    with pytest.raises(Exception, match="infeasible"):
        jax.block_until_ready(jax.jit(lambda d: gx.solve(gx.Problem(**d)).x)(data))
