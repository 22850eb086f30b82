"""`CvxpyLayer` against closed forms, and against CVXPY with Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import clarabel_solve

import gordax as gx
from gordax.cvxpy import CvxpyLayer


def softmax():
    y = cp.Variable(4)
    x = cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(x @ y + cp.sum(cp.entr(y))), [cp.sum(y) == 1])
    inputs = [[0.6, 0.58, -1, 2], [0, 3, -3, 1]]
    return CvxpyLayer(problem, [x], [y]), jax.nn.softmax, inputs


def sparsemax():
    def known(x):
        levels = (jnp.cumsum(-jnp.sort(-x)) - 1) / jnp.arange(1, 5)
        return jnp.maximum(x - jnp.max(levels), 0)

    y = cp.Variable(4)
    x = cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), [cp.sum(y) == 1, y >= 0])
    return CvxpyLayer(problem, [x], [y]), known, [[0.6, 0.5, -1, 0.3], [0, 3, -3, 2.5]]


def lasso():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(6, 4)))[0]

    def known(x):
        return jnp.sign(x @ basis) * jnp.maximum(jnp.abs(x @ basis) - 0.5, 0)

    y = cp.Variable(4)
    x = cp.Parameter(6)
    objective = cp.Minimize(cp.sum_squares(basis @ y - x) + cp.norm1(y))
    inputs = np.array([[1, -0.2, 0.1, -2], [0.3, 0.8, -0.9, 0]]) @ basis.T + 0.01
    return CvxpyLayer(cp.Problem(objective), [x], [y]), known, inputs


def psd_projection():
    def known(x):
        spectrum, basis = jnp.linalg.eigh((x + x.T) / 2)
        return basis @ jnp.diag(jnp.maximum(spectrum, 0)) @ basis.T

    y = cp.Variable((3, 3), PSD=True)
    x = cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)))
    inputs = np.random.default_rng(0).normal(size=(2, 3, 3))
    return CvxpyLayer(problem, [x], [y]), known, inputs


@pytest.mark.slow_except("softmax")
@pytest.mark.parametrize("model", [softmax, sparsemax, lasso, psd_projection])
def test_known_jacobians(model):
    layer, known, inputs = model()

    def both_modes(function):
        def jacobians(x):
            value, linear = jax.linearize(function, x)
            return value, jax.jacfwd(linear)(x), jax.jacrev(linear)(x)

        return jax.jit(jax.vmap(jacobians))(jnp.array(inputs))

    found = both_modes(lambda x: layer(x)[0])
    for ours, true in zip(found, both_modes(known), strict=True):
        assert_allclose(ours, true, atol=1e-4)


def test_hessian_of_a_smoothed_linear_program():
    y = cp.Variable()
    cost = cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost * y), [y >= 0])
    layer = CvxpyLayer(problem, [cost], [y], gap=1.0)
    hessian = jax.jit(jax.hessian(lambda v: layer(v[0], gap=v[1])[0]))
    # The central path is y = gap / cost.
    expected = [[2 * 0.1 / 2**3, -1 / 2**2], [-1 / 2**2, 0]]
    assert_allclose(hessian(jnp.array([2, 0.1])), expected, atol=1e-5)


@pytest.fixture(scope="module")
def clipped():
    """`y = clip(x / scale, 0, top)`."""
    y = cp.Variable(2)
    x = cp.Parameter(2)
    top = cp.Parameter(2)
    scale = cp.Parameter()
    objective = cp.Minimize(cp.sum_squares(scale * y - x))
    problem = cp.Problem(objective, [y >= 0, y <= top])
    return CvxpyLayer(
        problem, [x, top, scale], [y, problem.constraints[1].dual_variables[0]]
    )


X = np.array([[1.0, 8], [1, 1], [-1, 3], [np.nan, 1]])
TOP = np.array([[1.0, 2], [-1, 2], [1, np.inf], [1, 1]])


def test_failed_members_have_a_status_and_no_gradient(clipped):
    def loss(x, scale):
        result = clipped.solve(x, TOP, scale, throw=False)
        return sum(map(jnp.sum, result.variables)), result

    (by_x, by_scale), result = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(X, 2.0)
    statuses = [jax.tree.map(lambda v, k=k: v[k], result.status) for k in range(4)]
    names = ["optimal", "infeasible", "optimal", "invalid_input"]
    assert list(map(gx.status_name, statuses)) == names
    assert np.isfinite(result.variables).all()
    assert_allclose(result.variables[0][::2], [[0.5, 2], [0, 1.5]], atol=1e-6)
    assert_allclose(result.objective[::2], [16, 1], atol=1e-6)
    # An active upper bound has the dual 2·scale·(x − scale·top).
    assert_allclose(by_x, [[0.5, 4], [0, 0], [0, 0.5], [0, 0]], atol=1e-5)
    assert_allclose(by_scale, -1 / 4 + (2 * 8 - 4 * 2 * 2) - 3 / 4, atol=1e-5)


def test_errors_outside_jit_and_warm_starts(clipped):
    with pytest.raises(gx.SolveError, match="infeasible"):
        clipped(X[1], TOP[1], 2)
    cold = clipped.solve(X[0], TOP[0], 2)
    warm = clipped.solve(1.01 * X[0], TOP[0], 2, warm_start=True)
    assert warm.solution.steps < cold.solution.steps
    assert_allclose(warm.variables[0], [0.505, 2], atol=1e-6)
    again = clipped.solve(1.01 * X[0], TOP[0], 2, init=cold)
    assert again.solution.steps == warm.solution.steps


def test_arguments_written_for_other_solvers(clipped):
    def steps(**solver_args):
        result = clipped.solve(X[0], TOP[0], 2, solver_args=solver_args, throw=False)
        return result.solution.steps

    assert steps(eps=1e-2) < steps() == steps(solve_method="ECOS")
    with pytest.warns(UserWarning, match="'eps'.* 1e-14, which float64 may not meet"):
        assert steps(eps=1e-14) == steps()
    assert steps(eps_abs=1e-2, eps_rel=0) == steps(atol=1e-2, rtol=0) < steps()
    assert steps(eps_rel=0) == steps(atol=1e-8, rtol=0)
    with pytest.raises(ValueError, match="'eps_abs'.* from 0 up"):
        steps(eps_abs=-1)
    assert steps(max_iters=2) == 2
    with pytest.warns(UserWarning, match="max_stepz"):
        steps(max_stepz=2)


def test_batch_rules_and_dtypes(clipped):
    def shape(*values, **options):
        y, _ = jax.eval_shape(lambda: clipped(*values, **options))
        return y.shape, y.dtype

    single = np.ones(2, np.float32)
    assert shape(single[None], single, 2) == ((1, 2), np.float32)
    assert shape(single, [1, 2], 2, gap=np.ones(3)) == ((3, 2), np.float32)
    problem = clipped.problem(X, single, 2)
    assert problem.c.shape == (4, 2) and problem.c.dtype == np.float64
    assert problem.P.shape == (2, 2) and problem.ub.shape == (2,)


def agrees_with_clarabel(problem, **options):
    """Pass the layer's conic form to Clarabel, and the result through its outputs."""

    def solve(conic, *_, **__):
        conic = conic._formed()
        names = ("c", "P", "A", "b", "G", "h", "lb", "ub")
        data = {k: getattr(conic, k) for k in names if getattr(conic, k) is not None}
        data = {k: v.todense() if hasattr(v, "todense") else v for k, v in data.items()}
        found = clarabel_solve(data, list(conic.cones), 1e-10)
        n = conic.c.size
        p = len(data.get("b", ()))
        m = conic.cones.dim
        y, z, rest = np.split(np.array(found.z), [p, p + m])
        finite = [np.isfinite(data.get(k, np.full(n, np.inf))) for k in ("lb", "ub")]
        bounds = np.zeros((2, n))
        bounds[np.array(finite)] = rest
        value = conic.sense * (found.obj_val + conic.offset)
        zero = jnp.zeros(())
        point = map(jnp.asarray, (found.x, z, y, z, *bounds))
        return gx.Solution(*point, value, zero, gx.Status.optimal, zero, zero, zero)

    duals = [v for c in problem.constraints for v in c.dual_variables]
    variables = problem.variables() + duals
    values = [p.value for p in problem.parameters()]
    values = [v.toarray() if hasattr(v, "toarray") else v for v in values]
    layer = CvxpyLayer(problem, problem.parameters(), variables, "SCS", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gx, "solve", solve)
        result = layer.solve(*values)
    tight = dict(tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    problem.solve(solver=cp.CLARABEL, **tight, **options)
    assert_allclose(result.objective, problem.value, rtol=1e-6)
    for ours, variable in zip(result.variables, variables, strict=True):
        true = variable.value
        true = true.toarray() if hasattr(true, "toarray") else true
        assert ours.shape == variable.shape
        assert_allclose(ours, np.reshape(true, ours.shape), atol=1e-3)
    return layer.problem(*values)


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def test_every_kind_of_constraint_and_its_duals(rng):
    X = cp.Variable((2, 3))
    S = cp.Variable((3, 3), symmetric=True)
    u = cp.Variable(3, nonneg=True)
    t = cp.Variable(2)
    square = rng.normal(size=(3, 3))
    cost = cp.sum_squares(X - parameter(3 * rng.normal(size=(2, 3))))
    cost += cp.sum_squares(S - parameter(square + square.T, symmetric=True))
    cost += cp.quad_form(u, parameter(square @ square.T, PSD=True)) + cp.sum(u)
    cost += parameter(0.7, nonneg=True) * cp.sum_squares(t + 1)
    constraints = [
        cp.PowCone3D(u[0], u[1], X[0, 0] + 1, 0.3),
        cp.ExpCone(X[:, 1] + 1, np.ones(2), u[1:] + t),
        S >> np.eye(3) / 10,
        cp.SOC(t, X, axis=1),
        X <= parameter(rng.uniform(0.1, 0.5, (2, 3))),
        parameter(rng.normal(size=3)) @ u == cp.trace(S) - 2,
    ]
    conic = agrees_with_clarabel(cp.Problem(cp.Minimize(cost), constraints))
    assert conic.c.size == 6 + 6 + 3 + 2


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_structured_and_complex_leaves(rng):
    D = cp.Variable((3, 3), diag=True)
    Z = cp.Variable((2, 2), hermitian=True)
    W = cp.Variable((2, 3), sparsity=([0, 1, 1], [2, 0, 1]))
    H = parameter(np.array([[1, 2 + 1j], [2 - 1j, -1]]), hermitian=True)
    cost = cp.sum_squares(D - parameter(np.diag([1.0, -2, 3]), diag=True) + 1)
    cost += cp.sum_squares(W - parameter(rng.normal(size=(2, 3))))
    cost += cp.real(cp.trace(H @ Z))
    constraints = [Z >> 0, cp.real(cp.trace(Z)) == 1]
    agrees_with_clarabel(cp.Problem(cp.Maximize(3 - cost), constraints))


def test_geometric_program():
    x = cp.Variable(2, pos=True)
    y = cp.Variable(pos=True)
    a = parameter(np.array([2.0, 0.5]), pos=True)
    power = parameter(-0.7)
    constraints = [a @ x + y <= parameter(3.0, pos=True), y**power <= x[0]]
    agrees_with_clarabel(cp.Problem(cp.Maximize(cp.prod(x) * y), constraints), gp=True)


def test_an_equality_that_defines_a_variable_keeps_its_dual(rng):
    x = cp.Variable(2)
    t = cp.Variable(2)
    defines = [t[0] == parameter(rng.normal(size=2)) @ x + 1, x[0] - t[1] == 2]
    cost = cp.sum_squares(t) + 3 * t[0] + cp.norm(x - 1)
    conic = agrees_with_clarabel(cp.Problem(cp.Minimize(cost), defines))
    assert conic.A is None


def test_a_large_sparse_model_stays_sparse(rng):
    x = cp.Variable(300)
    signal = parameter(rng.normal(size=300))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [cp.diff(x) >= -0.5])
    assert agrees_with_clarabel(problem).G.nse == 2 * 299


def test_a_large_dense_parameter_adds_no_variables(rng):
    x = cp.Variable(100)
    Q = parameter(rng.normal(size=(100, 100)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Q @ x)), [cp.sum(x) == 1])
    assert_allclose(agrees_with_clarabel(problem).P, 2 * Q.value.T @ Q.value, atol=1e-9)


def test_bad_models_are_named():
    x = cp.Variable(name="x")
    a = cp.Parameter(name="a")
    b = cp.Parameter(name="b")
    good = cp.Problem(cp.Minimize(cp.abs(x - a)))
    k = cp.Variable(integer=True)
    positive = cp.Variable(2, pos=True)
    for message, arguments in {
        r"a \* b.* is not DPP": (cp.Problem(good.objective, [x >= a * b]), [a, b], [x]),
        "not even DCP": (cp.Problem(cp.Maximize(cp.abs(x - a))), [a], [x]),
        "pass gp=True": (cp.Problem(cp.Minimize(cp.prod(positive))), [], [positive]),
        "integer": (cp.Problem(cp.Minimize(cp.abs(k - a))), [a], [k]),
        "a is missing and b is not in it": (good, [b], [x]),
        "listed twice": (good, [a, a], [x]),
        "parameters must be a list": (good, a, [x]),
        "variables must be a list": (good, [a], x),
        "neither a variable": (good, [a], [k]),
        "solver must be": (good, [a], [x], "SIMPLEX"),
    }.items():
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(*arguments)


def test_bad_values_are_named(clipped):
    for message, values in {
        "3 parameters, but got 2": (X, TOP),
        r"takes shape \(2,\).*got shape \(3,\)": (np.ones(3), TOP, 1),
        r"got shape \(1, 4, 2\)": (X[None], TOP, 1),
        "Inconsistent batch sizes.* has 4.* has 1": (X, TOP[:1], 1),
        "complex": (X, TOP, 1j),
    }.items():
        with pytest.raises(ValueError, match=message):
            clipped(*values)


def test_a_blank_starts_a_scan():
    x = cp.Variable(3)
    target = cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    layer = CvxpyLayer(problem, [target], [x])
    targets = jnp.ones((4, 2, 3))
    blank = layer.blank(targets[0])
    last, _ = jax.lax.scan(
        lambda last, v: (layer.solve(v, init=last), 0), blank, targets
    )
    assert last.is_optimal.all() and not blank.is_optimal.any()
    np.testing.assert_allclose(last.variables[0], 1, atol=1e-6)
