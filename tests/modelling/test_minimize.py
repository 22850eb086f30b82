"""`minimize` against CVXPY with Clarabel, under JAX's transformations, and on mistakes."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import gordax as gx

TIGHT = dict(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
HORIZON = 8
PLAN = dict(x=np.zeros((HORIZON, 2)), u=np.zeros((HORIZON, 1)))
A = np.array([[1, 0.3], [0.1, 1]])
B = np.array([[0.0], [0.3]])


def control(v, args):
    x0, A, penalty = args
    x = jnp.concatenate([x0[None], v["x"]])
    return jnp.sum(x**2) + 0.1 * jnp.sum(v["u"] ** 2), {
        "dynamics": gx.equal(x[1:], x[:-1] @ A.T + v["u"] @ B.T),
        "force": gx.between(-2, v["u"], 2),
        "rate": gx.between(-1.5, jnp.diff(v["u"], axis=0), 1.0),
        "track": gx.between(-0.5, x[1:, 1], 0.5, penalty=penalty),
    }


def control_by_cvxpy(x0, penalty):
    x = cp.Variable((HORIZON, 2))
    u = cp.Variable((HORIZON, 1))
    rate = u[1:] - u[:-1]
    excess = cp.Variable(HORIZON, nonneg=True)
    before = cp.vstack([x0[None], x[:-1]])
    rows = [x - before @ A.T - u @ B.T == 0, u <= 2, u >= -2, rate <= 1, rate >= -1.5]
    rows += [x[:, 1] <= 0.5 + excess, x[:, 1] >= -0.5 - excess]
    cost = cp.sum_squares(x) + x0 @ x0 + 0.1 * cp.sum_squares(u)
    if penalty is None:
        rows.append(excess == 0)
    problem = cp.Problem(cp.Minimize(cost + (penalty or 0) * cp.sum(excess)), rows)
    problem.solve(**TIGHT)
    z = [row.dual_value for row in rows]
    duals = dict(dynamics=z[0], force=z[1] - z[2], rate=z[3] - z[4], track=z[5] - z[6])
    return dict(x=x.value, u=u.value), duals, problem.value


def assert_close(actual, expected, tolerance=1e-6):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        assert_allclose(a, b, atol=tolerance * max(1, np.abs(b).max()))


@pytest.mark.single
@pytest.mark.parametrize(
    "x0, penalty",
    [([1.5, 0.3], None), ([1.5, 0.3], 1e3), ([2, 1.6], 5.0), ([2, 1.6], 1e4)],
)
def test_a_controller_with_its_duals(x0, penalty):
    result = gx.minimize(control, PLAN, (jnp.array(x0), A, penalty))
    actual = result.variables, result.duals, result.objective
    assert result.is_optimal
    assert_close(actual, control_by_cvxpy(np.array(x0), penalty), 2e-5)


def test_every_kind_of_cone_with_its_dual(rng):
    M = rng.normal(size=(3, 3))
    target = rng.normal(size=(2, 3))

    def model(v):
        points, packed = v["pair"]
        t = v["t"]
        cost = jnp.sum((points - target) ** 2) + jnp.sum((gx.smat(packed) - M) ** 2) + t
        return cost, [
            gx.inside(points, gx.SecondOrder(3)),
            gx.psd(gx.smat(packed)),
            (gx.inside(jnp.stack([points[0, 0], 1, t]), gx.Exponential()), None),
            gx.inside(points[:, 2] - 0.1, gx.Nonnegative(2)),
            gx.between(-t, packed[1], t / 100),
        ]

    result = gx.minimize(model, dict(pair=(np.zeros((2, 3)), np.zeros(6)), t=0.0))
    p = cp.Variable((2, 3))
    X = cp.Variable((3, 3), symmetric=True)
    t = cp.Variable()
    rows = [cp.SOC(p[:, 0], p[:, 1:], axis=1), X >> 0, cp.ExpCone(p[0, 0], 1, t)]
    rows += [p[:, 2] >= 0.1, 2**0.5 * X[0, 1] <= t / 100, 2**0.5 * X[0, 1] >= -t]
    cost = cp.sum_squares(p - target) + cp.sum_squares(X - M) + t
    cp.Problem(cp.Minimize(cost), rows).solve(**TIGHT)
    z = [row.dual_value for row in rows]
    duals = [np.column_stack(z[0]), z[1], (np.ravel(z[2]), None), z[3], z[4] - z[5]]
    assert_close(result.duals, duals, 1e-4)
    assert_close(gx.smat(result.variables["pair"][1]), X.value, 1e-5)


def test_a_lyapunov_inequality_has_the_gradient_of_its_equation(rng):
    stable = rng.normal(size=(3, 3)) - 3 * np.eye(3)

    def lyapunov(packed, A):
        P = gx.smat(packed)
        return jnp.trace(P), gx.psd(-(A.T @ P + P @ A) - jnp.eye(3))

    def exact(A):
        matrix = jnp.kron(A.T, jnp.eye(3)) + jnp.kron(jnp.eye(3), A.T)
        return jnp.trace(jnp.linalg.solve(matrix, -jnp.eye(3).ravel()).reshape(3, 3))

    actual = jax.value_and_grad(
        lambda A: gx.minimize(lyapunov, jnp.zeros(6), A).objective
    )
    assert_close(jax.jit(actual)(stable), jax.value_and_grad(exact)(stable))


def test_a_hermitian_matrix_and_stacked_cones_with_their_own_parameters():
    H = np.array([[1, 2j], [-2j, -1]])
    alphas = jnp.array([0.2, 0.7])

    def model(v, alphas):
        def mean(t, alpha):
            return gx.inside(jnp.array([2, 3, t]), gx.Power(alpha))

        rows = gx.psd(v[0] * jnp.eye(2) + 0j - H), jax.vmap(mean)(v[1], alphas)
        return v[0] - v[1].sum(), rows

    result = gx.minimize(model, (0.0, jnp.zeros(2)), alphas)
    values, vectors = np.linalg.eigh(H)
    assert_close(result.variables, (values[1], 2**alphas * 3 ** (1 - alphas)))
    assert_close(result.duals[0], np.outer(vectors[:, 1], vectors[:, 1].conj()))
    slope = jax.grad(lambda a: gx.minimize(model, (0.0, jnp.zeros(2)), a).objective)
    assert_close(slope(alphas), result.variables[1] * np.log(3 / 2), 1e-5)


def test_bare_variables_become_bounds_once_and_keep_their_duals():
    def model(x, scale):
        rows = gx.at_most(-x[0], -1), gx.at_most(2, x[:2]), gx.at_most(scale * x[2], -1)
        return jnp.sum(x**2), (*rows, gx.between(-jnp.inf, 3 - x[3], 1))

    problem = gx.formulate(model, jnp.zeros(4), 1.0)
    assert problem.lb.tolist() == [1, 2, -np.inf, 2] and problem.G.shape == (2, 4)
    duals = gx.minimize(model, jnp.zeros(4), 1.0).duals
    assert_close(duals, (0.0, np.array([4.0, 4]), 2.0, 4.0))


SOFT = {
    "equal": (
        lambda x, w: gx.equal(x[0] + x[1], -4, penalty=w),
        lambda x: cp.abs(x[0] + x[1] + 4),
    ),
    "at_most": (
        lambda x, w: gx.at_most(x, 0.5, penalty=w),
        lambda x: cp.sum(cp.pos(x - 0.5)),
    ),
    "between": (
        lambda x, w: gx.between(x[2], x[0], x[1] - 4, penalty=w),
        lambda x: cp.pos(x[2] - x[0]) + cp.pos(x[0] - x[1] + 4),
    ),
    "inside": (
        lambda x, w: gx.inside(x, gx.SecondOrder(3), penalty=w),
        lambda x: cp.pos(cp.norm(x[1:]) - x[0]),
    ),
    "psd": (
        lambda x, w: gx.psd(jnp.array([[x[0], x[2]], [x[2], x[1]]]), penalty=w),
        lambda x: cp.pos(
            cp.norm(cp.hstack([x[0] - x[1], 2 * x[2]])) / 2 - (x[0] + x[1]) / 2
        ),
    ),
}


@pytest.mark.slow_except("at_most", "inside")
@pytest.mark.parametrize("kind", SOFT)
def test_a_soft_constraint_costs_its_violation_and_is_exact_at_last(kind):
    constraint, violation = SOFT[kind]
    target = np.array([1.0, 2, 4])

    def solved(w):
        return gx.minimize(
            lambda x: (jnp.sum((x - target) ** 2), constraint(x, w)), target
        )

    def by_cvxpy(w):
        x = cp.Variable(3)
        cost = cp.sum_squares(x - target) + w * violation(x)
        cp.Problem(cp.Minimize(cost)).solve(**TIGHT)
        return x.value, cost.value, violation(x).value

    def outputs(w):
        result = solved(w)
        return result.variables, result.objective

    both = jax.jit(lambda w: jax.jvp(outputs, (w,), (1.0,)))
    actual, slopes = both(0.7)
    expected = by_cvxpy(0.7)
    assert_close(actual, expected[:2], 1e-5)
    assert expected[2] > 0.1
    assert_close(slopes[1], expected[2], 1e-5)
    assert_close(slopes[0], (both(0.7001)[0][0] - both(0.6999)[0][0]) / 2e-4, 1e-3)
    for large in (1e3, 1e7, np.inf):
        (x, _), (slope, _) = both(large)
        assert_close((x, slope), (solved(None).variables, np.zeros(3)))


@pytest.mark.slow
@pytest.mark.single
@pytest.mark.parametrize("gap", [None, 0.1])
def test_many_soft_cones_agree_with_their_slacks_as_plain_variables(gap, rng):
    def model(x, args):
        G, penalty = args
        rows = (G @ x).reshape(3, 4, 3) + 1
        return jnp.sum((x - 2) ** 2), [
            gx.inside(rows[0], gx.SecondOrder(3), penalty=penalty),
            gx.at_most(x[0] + x[1], 1, penalty=1.0),
            gx.inside(rows[1], gx.Exponential(), penalty=penalty),
            gx.inside(x[:3] + jnp.array([3, 0, 0]), gx.SecondOrder(3)),
            gx.psd(gx.smat(rows[2]), penalty=0.5),
            gx.equal(x.sum(), 1),
        ]

    def eliminated(args):
        return jnp.sum(
            jnp.sin(gx.minimize(model, np.zeros(6), args, gap=gap).variables)
        )

    def plain(args):
        problem = gx.formulate(model, np.zeros(6), args)
        return jnp.sum(jnp.sin(gx.solve(problem, gap=gap).x[:6]))

    args = rng.normal(size=(8, 36, 6)), np.tile([0.1, 1, 100, np.inf], (8, 1))
    actual, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(args) for f in (eliminated, plain)
    )
    assert_close(actual, expected, 1e-5 if jax.config.jax_enable_x64 else 1e-3)


def factor_orders(function, *arguments):
    text = (
        jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    )
    lines = [line for line in text.splitlines() if "stablehlo.cholesky" in line]
    return {line.split("tensor<")[-1].split("x")[0] for line in lines}


def test_slacks_do_not_enlarge_a_dense_factorisation(rng):
    def solved(G):
        def model(x):
            rows = (
                gx.at_most(G @ x, 1, penalty=10.0),
                gx.equal(G[:5] @ x, 2, penalty=1.0),
            )
            cones = gx.inside(
                (G @ x).reshape(-1, 3) + 1, gx.SecondOrder(3), penalty=2.0
            )
            return x @ x, (*rows, cones)

        return gx.minimize(model, jnp.zeros(11), throw=False).variables

    assert factor_orders(solved, rng.normal(size=(30, 11))) == {"11"}


@pytest.mark.slow
@pytest.mark.single
def test_a_batch_under_scan_with_warm_starts_and_its_gradient():
    def closed_loop(x0, A, warm):
        def step(carry, _):
            x, last = carry
            result = gx.minimize(
                control, PLAN, (x, A, 50.0), gap=1e-2, init=last if warm else None
            )
            return (result.variables["x"][0], result), result.solution.steps

        blank = gx.Result.blank(control, PLAN, (jnp.zeros(2), 0 * A, 1.0))
        (x, _), steps = jax.lax.scan(step, (x0, blank), length=4)
        return x @ x, steps

    run = jax.vmap(jax.value_and_grad(closed_loop, 1, has_aux=True), (0, None, None))
    run = jax.jit(run, static_argnums=2)
    starts = jnp.array([[1.0, 0.2], [2, 1.6]])
    ((warm, few), slopes) = run(starts, A, True)
    ((cold, many), _) = run(starts, A, False)
    assert_allclose(warm, cold, rtol=1e-4)
    assert few.sum() < many.sum()
    change = 3e-4 * np.array([[1, -1], [0.5, 1]])
    above, below = (run(starts, A + k * change, True)[0][0] for k in (1, -1))
    assert_allclose(
        np.sum(slopes * change[None], (1, 2)), (above - below) / 2, rtol=5e-3
    )


@pytest.mark.slow
def test_inside_shard_map():
    def model(x, t):
        states = jax.lax.scan(lambda c, v: (c * t[0] + v, c), t[1], x)[1]
        rows = gx.at_most(1, x), gx.at_most(t @ jnp.sin(x), 1, penalty=3.0)
        return states @ states + x @ x, rows

    def value(t):
        return gx.minimize(model, t, t, linearize=True, throw=False).objective

    mesh = jax.sharding.Mesh(jax.devices()[:1], "data")
    split = jax.P("data")
    slopes = jax.vmap(jax.grad(value))
    data = jnp.array([[2.0, 2], [0.5, 1]])
    spread = jax.shard_map(slopes, mesh=mesh, in_specs=split, out_specs=split)
    assert_close(jax.jit(spread)(data), jax.jit(slopes)(data))


def test_second_derivatives_reach_what_the_model_closes_over():
    def x(a):
        return gx.minimize(
            lambda x: (a * x**2 - 2 * x, gx.at_most(0, x)), 0.0
        ).variables

    assert_allclose(jax.jit(jax.hessian(x))(2.0), 2 / 2.0**3, rtol=1e-6)
    assert_allclose(jax.grad(x)(2.0), -1 / 4, rtol=1e-6)


@pytest.mark.single
def test_the_objective_keeps_its_digits_far_from_the_origin():
    result = gx.minimize(
        lambda x: (jnp.sum((x - 1000) ** 2), gx.at_most(x, 999.5)), jnp.zeros(9)
    )
    assert_allclose(result.objective, 9 / 4, rtol=1e-3)


def test_an_equinox_module_in_args_and_another_solver():
    network = eqx.nn.MLP(2, 3, 4, 1, key=jax.random.key(0))

    def model(x, network):
        return network(jnp.ones(2)) @ x, [gx.equal(x.sum(), 1), gx.at_most(0, x)]

    def value(network):
        return gx.minimize(model, jnp.zeros(3), network, gx.BarrierMethod()).objective

    expected = eqx.filter_value_and_grad(lambda net: net(jnp.ones(2)).min())(network)
    assert_close(eqx.filter_jit(eqx.filter_value_and_grad(value))(network), expected)


def circle(v, radius):
    cost = jnp.sum((v - jnp.array([3.0, 4])) ** 2) + jnp.cosh(v[0] - v[1])
    return cost, dict(ring=gx.equal(v @ v, radius**2), box=gx.between(0, v, 10))


def test_linearize_is_a_step_of_sequential_quadratic_programming():
    def by_hand(point):
        H, g = (f(lambda v: circle(v, 2.0)[0])(point) for f in (jax.hessian, jax.grad))
        K = jnp.block([[H, 2 * point[:, None]], [2 * point[None], jnp.zeros((1, 1))]])
        step = jnp.linalg.solve(K, jnp.append(-g, 4 - point @ point))[:2]
        return point + step, circle(point, 2.0)[0] + g @ step + step @ H @ step / 2

    def step(point):
        result = gx.minimize(circle, point, 2.0, linearize=True)
        return result.variables, result.objective

    point = jnp.array([1.0, 2])
    assert_close(step(point), by_hand(point))
    assert_close(jax.jit(jax.jacobian(step))(point), jax.jacobian(by_hand)(point))
    assert gx.formulate(circle, point, 2.0, linearize=True).ub.tolist() == [10, 10]
    blank = gx.Result.blank(circle, point, 2.0)
    assert jax.tree.map(jnp.shape, blank.duals) == dict(ring=(), box=(2,))


def test_linearize_goes_through_nested_loops_and_branches():
    def flow(x):
        def inner(v, _):
            v = jax.lax.cond(v[0] > 0, jnp.sin, jax.checkpoint(jnp.tanh), v)
            return v[::-1] - jax.nn.softplus(v), None

        return jax.lax.fori_loop(
            0, 2, lambda _, v: jax.lax.scan(inner, v, length=2)[0], x
        )

    def matrix(point):
        return gx.formulate(
            lambda x: (0, gx.equal(flow(x), 0)), point, linearize=True
        ).A

    point = jnp.array([0.3, -0.4])
    assert_close(jax.jit(matrix)(point), jax.jit(jax.jacobian(flow))(point))


def test_linearize_holds_what_is_behind_stop_gradient():
    def model(x):
        return 0, gx.equal(x - lax.stop_gradient(x), 1)

    problem = gx.formulate(model, jnp.array([2.0]), linearize=True)
    assert (problem.A.tolist(), problem.b.tolist()) == ([[1]], [3])


def rolled(x):
    return jax.lax.scan(lambda c, v: (c * v, c), 1.0, x)[1]


@pytest.mark.parametrize(
    "function, operation, advice",
    [
        (lambda x: jnp.sin(x), "`sin`", "linearize=True"),
        (lambda x: x * x[0], "`mul`", "linearize=True"),
        (lambda x: jnp.abs(x), "`abs`", "at_most"),
        (lambda x: jax.nn.relu(x), "`relu`", "at_most"),
        (lambda x: jnp.linalg.norm(x), "`norm`", "at_most"),
        (lambda x: jnp.where(x > 0, x, 0), "`where`", "maximum"),
        (lambda x: x / (1 + x), "`div`", "denominator"),
        (lambda x: jnp.floor(x), "`floor`", "linearize=True"),
        (lambda x: x.astype(int), "`convert_element_type`", "linearize=True"),
        (lambda x: jnp.sort(x), "`sort`", "at_most"),
        (lambda x: x[jnp.argmax(x)], "`dynamic_slice`", "top_k"),
        (lambda x: lax.while_loop(lambda v: v[0] < 1, jnp.exp, x), "`while`", "scan"),
    ],
)
def test_a_constraint_that_is_not_affine_is_named_with_its_line(
    function, operation, advice
):
    def model(x):
        return 0, {"plant": [gx.at_most(x, 1), gx.equal(2 * function(x), 0)]}

    with pytest.raises(ValueError, match=r"'plant\[1\]' is not affine") as caught:
        gx.formulate(model, jnp.ones(3))
    line = f"test_minimize.py:{function.__code__.co_firstlineno}\n    (lambda x:"
    assert all(part in str(caught.value) for part in (operation, advice, line))


def skewed(x, M):
    return x.sum(), dict(lmi=gx.psd(x[0] * M + jnp.eye(2)))


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda x: jnp.sum(x**3), "cost is not convex.*`integer_pow`"),
        (lambda x: (x @ x) * x[0], "cost is not convex.*`dot_general`"),
        (lambda x: jnp.sum(jnp.maximum(x, -1) ** 2), "cost is not convex.*`max`"),
        (lambda x: (0, gx.equal(rolled(x), 1)), r"not affine(.|\n)*c \* v"),
        (lambda x: x, r"one real number, but has shape \(4,\)"),
        (lambda x: (0, dict(cap=x <= 1)), "'cap' is not one.*at_most"),
        (
            lambda x: (0, dict(cap=gx.at_most(x, x[:3]))),
            r"'cap'.*\(4,\) and \(3,\)(.|\n)*x\[:3\]",
        ),
        (lambda x: (0, gx.at_most(x, 1, penalty=jnp.ones(2))), "penalty of shape"),
        (lambda x: (0, gx.at_most(x, 1, penalty=x)), "penalty that depends"),
        (lambda x: (0, gx.inside(x, gx.Exponential())), "3 entries"),
        (lambda x: (0, gx.inside(x[:3], gx.Power(x[3]))), "cone that depends"),
        (lambda x: (0, gx.psd(x)), "square matrices"),
        (
            lambda x: (0, dict(X=gx.psd(x.reshape(2, 2)))),
            r"'X' is not symmetric.*\[0, 1\]",
        ),
        (lambda x: skewed(x, np.array([[1, 2.0], [3, 1]])), "'lmi' is not symmetric"),
        (lambda x: (0, gx.at_most(x * 1j, 0)), "complex"),
        (lambda x: (0, gx.equal(x * 1j, 0, penalty=1)), "complex and soft"),
    ],
)
def test_other_mistakes(model, message):
    with pytest.raises(ValueError, match=message):
        gx.minimize(model, jnp.ones(4))


def test_mistakes_outside_the_model():
    with pytest.raises(ValueError, match="'n' must be an array of floats"):
        gx.minimize(lambda v: 0.0, dict(n=jnp.arange(3)))
    with pytest.raises(ValueError, match="do not broadcast"):
        gx.equal(jnp.ones(2), jnp.ones(3))


def test_traced_data_that_are_not_symmetric_are_invalid():
    def status(M, throw=False):
        return gx.minimize(skewed, jnp.zeros(1), M, throw=throw).status

    M = jnp.array([[[1, 0.5], [0.5, 1]], [[1, 0.5], [0.6, 1]]])
    assert gx.status_name(jax.jit(jax.vmap(status))(M)).tolist() == [
        "optimal",
        "invalid_input",
    ]
    with pytest.raises(Exception, match="'lmi' is not symmetric"):
        jax.block_until_ready(jax.jit(lambda M: status(M, True))(M[1]))


def test_diagnose_and_write_use_the_names(tmp_path):
    problem = gx.formulate(control, PLAN, (jnp.array([2, 1.6]), A, None))
    report = str(gx.diagnose(problem))
    assert all(
        name in report for name in ("dynamics[0,1]", "force[0,0]", "track[0]", "u[0,0]")
    )
    soft = gx.formulate(control, PLAN, (jnp.array([2, 1.6]), A, 5.0))
    assert "No point satisfies" not in str(gx.diagnose(soft))
    for name in ("soft.qps", "soft.lp"):
        gx.write(soft, tmp_path / name)
        read = gx.read(tmp_path / name)
        assert {"x[7,1]", "track[2].above"} <= set(read.names.columns)
        assert "rate[0,0]" in read.names.inequalities
        expected = control_by_cvxpy(np.array([2, 1.6]), 5.0)[2]
        assert_allclose(gx.solve(read).objective, expected, rtol=1e-7)


def test_a_member_of_a_batch_of_results():
    def solved(top):
        return gx.minimize(lambda x: (x, gx.between(0, x + x, top)), 0.0, throw=False)

    batch = jax.vmap(solved)(jnp.array([1.0, -1]))
    assert batch.is_optimal.tolist() == [True, False]
    assert gx.status_name(batch[-1].status) == "infeasible"


def test_a_member_that_fails_has_no_gradient():
    def value(top):
        def model(x):
            return (x - top - 1) ** 2 + top, gx.between(0, x + x, top)

        return gx.minimize(model, 0.0, throw=False).objective

    assert_close(jax.vmap(jax.grad(value))(jnp.array([1.0, -1])), np.array([2.5, 0]))
