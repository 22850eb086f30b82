"""The sparse factorisation in plain JAX, and when it is chosen."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from every import every_cone
from jax.experimental.sparse import BCOO
from problems import clarabel_solve

import gordax as gx
from bench.applications.structured import mpc
from gordax.backend import memory
from gordax.kkt import newton_system
from gordax.linalg.matrices import Pattern, Triplets
from gordax.linalg.quasidefinite import Quasidefinite
from gordax.linalg.supernodal import levels, plan_of
from gordax.presolve import Point, lower


def quasidefinite(rng, size, density):
    """With a dense row and a dense column among the others."""
    ranks = rng.integers(3, size=size)
    half = sp.random(size, size, density, random_state=rng).toarray()
    half[0], half[1] = rng.normal(size=(2, size))
    matrix = half + half.T
    signs = np.where(ranks == 1, 1, -1)
    np.fill_diagonal(
        matrix, signs * (0.1 + np.abs(matrix * np.equal.outer(signs, signs)).sum(1))
    )
    return matrix, ranks


@pytest.mark.slow_except("True-120-0.01", "False-5-0.5")
@pytest.mark.parametrize(("size", "density"), [(5, 0.5), (120, 0.01), (200, 0.004)])
@pytest.mark.parametrize("metis", [True, False])
def test_against_numpy(rng, monkeypatch, size, density, metis):
    if not metis:
        monkeypatch.setattr(levels.importlib.util, "find_spec", lambda _: None)
    matrix, ranks = quasidefinite(rng, size + metis, density)
    rows, columns = np.nonzero(np.tril(matrix))
    half = Triplets(jnp.asarray(matrix[rows, columns]), rows, columns, matrix.shape)
    rhs = rng.normal(size=len(matrix))
    found = lx.linear_solve(Quasidefinite(half, ranks), rhs, gx.SupernodalLDL()).value
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.parametrize("solver", [gx.SupernodalLDL(), gx.SparseLDL()])
def test_a_singular_matrix_is_no_success(solver):
    for corner, result in ((1.0, lx.RESULTS.singular), (2.0, lx.RESULTS.successful)):
        matrix = jnp.array([[1.0, 1.0], [1.0, corner]])
        operator = lx.MatrixLinearOperator(matrix, lx.positive_semidefinite_tag)
        found = lx.linear_solve(operator, jnp.array([1.0, 2.0]), solver, throw=False)
        assert found.result == result


def test_the_batches_grow_with_the_logarithm_of_a_horizon():
    def batches(horizon):
        half = sp.tril(
            sp.kron(sp.eye(horizon) + sp.eye(horizon, k=-1), np.ones((6, 6)))
        )
        pattern = Pattern(half.row, half.col, half.shape)
        return len(plan_of(pattern, np.ones(6 * horizon, int)).fronts)

    assert all(batches(h) <= np.log2(6 * h) for h in (20, 200, 2000))


def lowered(function, *arguments):
    """XLA's program, which shows the factorisation. Generated code would hide it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GORDAX_FUSE", "0")
        return jax.jit(function).lower(*arguments).as_text()


def is_sparse(text, order):
    return "callback" not in text and f"{order}x{order}x" not in text


@pytest.mark.parametrize("kind", ["scipy", "numpy", "bcoo", "operator", "ranges"])
def test_a_known_pattern_stays_on_the_device(kind):
    data = mpc(1, 12).member(0)
    A = sp.coo_array(data["A"])
    n = data["c"].size

    def solve(values, weights):
        own = dict(
            scipy={},
            numpy=dict(A=A.toarray(), P=data["P"].toarray()),
            bcoo=dict(A=BCOO((values, np.c_[A.row, A.col]), shape=A.shape)),
            operator=dict(P=lx.DiagonalLinearOperator(weights)),
            ranges=dict(A=None, b=None, C=A, l=data["b"], u=data["b"]),
        )[kind]
        return gx.solve(gx.Problem(**data | own | dict(c=weights)), throw=False).x

    assert is_sparse(lowered(solve, A.data, data["c"]), n)


def test_only_a_traced_pattern_goes_to_the_host():
    problem = gx.Problem(**mpc(1, 40).member(0))
    assert "callback" in lowered(lambda p: gx.solve(p, throw=False).x, problem)
    assert "callback" not in lowered(lambda: gx.solve(problem, throw=False).x)


@pytest.mark.single
def test_control_with_the_gradient_of_the_dynamics():
    family = mpc(3, 12)
    A = sp.coo_array(family.shared["A"])
    w = np.cos(np.arange(13 * 12))

    def loss(values, own):
        matrix = BCOO((values, np.c_[A.row, A.col]), shape=A.shape)
        problem = gx.Problem(**family.shared | own | dict(A=matrix))
        solution = gx.solve(problem, throw=False)
        return solution.x @ w, solution

    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    gradient, solution = batch(A.data, family.varied)
    close = 1e-4 if jax.config.jax_enable_x64 else 1e-2
    assert np.all(solution.status == gx.Status.optimal)
    for k in range(family.members):
        data = family.member(k) | dict(P=family.shared["P"].toarray())
        low, middle, high = (
            np.array(
                clarabel_solve(
                    data | dict(A=A.toarray() + step * (A != 0)), None, 1e-12
                ).x
            )
            for step in (-1e-6, 0, 1e-6)
        )
        np.testing.assert_allclose(solution.x[k], middle, atol=close)
        np.testing.assert_allclose(gradient[k].sum(), w @ (high - low) / 2e-6, close)


@pytest.mark.single
def test_a_large_simplex_takes_linear_memory(rng):
    n = 10_000
    layer = gx.nn.Projection(n, A=np.ones((1, n)), b=[1], lb=0, gap=None, throw=False)
    x = jnp.asarray(rng.normal(size=n))
    compiled = (
        jax.jit(jax.value_and_grad(lambda x: layer(x)[jnp.argmax(x)]))
        .lower(x)
        .compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 2000 * n
    ordered = np.sort(x)[::-1]
    level = np.max((np.cumsum(ordered) - 1) / np.arange(1, n + 1))
    value, slope = compiled(x)
    np.testing.assert_allclose(value, ordered[0] - level, 1e-3)
    support = np.asarray(x > level)
    np.testing.assert_allclose(
        slope, (x == ordered[0]) - support / support.sum(), atol=1e-2
    )


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("part", [0, 1])
def test_every_cone_against_the_dense_system(rng, part):
    """One linear solve, whose metric is that of a random interior point."""

    cones = every_cone()[part::2] + [gx.SecondOrder(40)]
    m = sum(cone.dim for cone in cones)
    G = sp.random(m, 30, 0.03, random_state=rng) + sp.eye(m, 30, k=30 - m)
    G = sp.coo_array(G)
    A = rng.normal(size=(2, 30))
    problem = gx.Problem(
        np.ones(30), A=A, b=np.ones(2), G=G, h=np.ones(m), cones=cones, lb=0
    )
    object.__setattr__(problem, "G", Triplets(problem.G.data, G.row, G.col, G.shape))
    rhs = Point(*(rng.normal(size=k) for k in (30, 2, m + 30, m + 30)))

    def direction(solver):
        program = lower(problem)
        metric = program.cones.metric(program.cones.interior_point(float))
        return newton_system(program, solver).factor(metric).solve_refined(rhs)

    ours, dense = jax.jit(
        lambda: (direction(gx.SupernodalLDL()), direction(lx.Cholesky()))
    )()
    np.testing.assert_allclose(ours.vector, dense.vector, atol=1e-8)
    np.testing.assert_allclose(ours.s, dense.s, atol=1e-8)


@pytest.mark.slow
def test_a_cvxpy_layer_keeps_its_pattern_under_jit(rng):
    x = cp.Variable(400)
    target = cp.Parameter(400)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.diff(x) >= 0])
    layer = gx.cvxpy.CvxpyLayer(problem, [target], [x], throw=False)
    targets = np.linspace(0, 1, 400) + 0.1 * rng.normal(size=(2, 400))
    assert is_sparse(lowered(layer, targets), 400)
    expected = [scipy.optimize.isotonic_regression(own).x for own in targets]
    np.testing.assert_allclose(jax.jit(layer)(targets)[0], expected, atol=1e-5)


def test_the_gordan_method_on_it():
    data = mpc(1, 6).member(0) | dict(P=None)
    solver = gx.GordanNewton(linear_solver=gx.SupernodalLDL(), finish=False)
    found = gx.solve(gx.Problem(**data), solver, gap=1e-3)
    best = clarabel_solve(
        {k: v for k, v in data.items() if k != "P"} | dict(A=data["A"].toarray())
    )
    assert 0 < found.objective - best.obj_val < 1e-3


def test_the_memory_check_foresees_the_fill(rng, monkeypatch):
    """The same number of entries fits as a band, and not at random."""
    n = 6000
    limit = memory._Limit(60e6, "this test")
    monkeypatch.setattr(memory, "_limits", lambda: iter([limit]))
    band = sp.diags([1.0, 2, 3, 4], range(4), (n, n))
    scattered = sp.random(n, n, 4 / n, random_state=rng)

    def solve(G):
        problem = gx.Problem(np.ones(n), P=sp.eye(n), G=G, h=np.ones(n))
        return gx.solve(
            problem, gx.PredictorCorrector(linear_solver=gx.SupernodalLDL())
        )

    assert solve(band).status == gx.Status.optimal
    with pytest.raises(MemoryError, match="this test leaves"):
        solve(scattered)
