"""What `Problem` and `solve` accept, and how they refuse the rest."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import gordax as gx

ONES = np.ones((2, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(A=np.ones((2, 4)), b=[1, 1]), "A has 4 columns, but c has 3"),
        (dict(A=ONES, b=[1, 1, 1]), "b has 3 entries, but A has 2 rows"),
        (dict(A=ONES), "A is given without b"),
        (dict(h=[1]), "h is given without G"),
        (dict(P=ONES), "P has 2 rows, but c has 3"),
        (dict(lb=[0, 0]), "lb has 2 entries, but c has 3"),
        (dict(G=[1, 2, 3], h=[1]), "G must have 2 axes"),
        (dict(G=ONES, h=[1, 1], cones=[gx.Exponential()]), "cover 3 rows, but G has 2"),
        (dict(G=ONES, h=[1, 1], cones=[gx.Exponential]), r"cones\[0\] must be a cone"),
        (dict(lb=np.zeros((2, 3)), ub=np.ones((4, 3))), "lb has 2, ub has 4"),
        (dict(ub=[1j, 1, 1]), "ub must be real"),
        (dict(ub=["a", "b", "c"]), "ub is not an array of numbers"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        gx.Problem([1, 2, 3], **arguments)


@pytest.mark.parametrize("alpha", [0, 1, -0.5, np.nan])
def test_a_power_is_between_zero_and_one(alpha):
    with pytest.raises(ValueError, match="alpha"):
        gx.Power(alpha)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(gap=0), "gap must be positive"),
        (dict(gap=-1.0), "gap must be positive"),
        (dict(gap=np.nan), "gap must be positive"),
        (dict(gap=[1, 2]), "solve_batch"),
        (dict(rtol=-1), "rtol"),
        (dict(solver="fast"), "solver must be"),
        (dict(init=[1, 2]), r"init.x has shape \(2,\)"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gx.solve(gx.Problem([1], lb=0), **options)


def test_a_batch_is_pointed_to_solve_batch():
    with pytest.raises(ValueError, match="solve_batch"):
        gx.solve(gx.Problem(ONES, lb=0))


@pytest.mark.parametrize(
    "kind",
    [
        np.ndarray.tolist,
        jnp.asarray,
        lambda M: lx.MatrixLinearOperator(jnp.asarray(M, float)),
        scipy.sparse.csc_matrix,
        scipy.sparse.csr_array,
        lambda M: BCOO.fromdense(jnp.asarray(M)),
    ],
)
def test_every_kind_of_matrix(kind):
    P = np.diag([1, 1, 2])
    A = np.array([[1, 1, 0]])
    G = np.array([[0, 0, -1]])
    problem = gx.Problem([0, 0, 0], P=kind(P), A=kind(A), b=[4], G=kind(G), h=[-1])
    np.testing.assert_allclose(gx.solve(problem).x, [2, 2, 1], atol=1e-7)


def test_svec_keeps_the_order_and_the_inner_product():
    matrix = np.array([[1, 2, 4], [2, 3, 5], [4, 5, 6]])
    root = 2**0.5
    expected = [1, 2 * root, 3, 4 * root, 5 * root, 6]
    np.testing.assert_allclose(gx.svec(matrix), expected)
    np.testing.assert_allclose(gx.smat(expected), matrix)


def test_a_solve_too_large_for_memory_is_refused():
    problem = gx.Problem(np.ones(10**6), lb=0)
    with pytest.raises(MemoryError, match="1000000 variables .* GB"):
        gx.solve(problem, gx.PredictorCorrector(linear_solver=lx.Cholesky()))


def test_short_forms_of_the_cost_and_the_sides():
    short = gx.Problem(np.zeros(2), P=[1, 3], A=[[1, 1]], b=4, G=np.eye(2), h=5)
    assert (short.P.tolist(), short.h.tolist()) == ([[1, 0], [0, 3]], [5, 5])
    np.testing.assert_allclose(gx.solve(short).x, [3, 1], atol=1e-6)
    large = jax.jit(lambda w: gx.Problem(np.ones(500), P=w).P)(2.0)
    assert large.data.tolist() == [2] * 500
    with pytest.raises(ValueError, match="P has 3 entries, but c has 2"):
        gx.Problem(np.zeros(2), P=np.ones(3))


def test_a_changed_copy():
    cones = [gx.Power(0.3)]
    names = gx.Names("p")
    problem = gx.Problem(np.ones(3), G=np.eye(3), h=1, cones=cones, lb=0, names=names)
    changed = problem.replace(h=2, lb=None, P=1)
    assert (changed.h.tolist(), changed.lb, changed.names) == ([2, 2, 2], None, names)
    assert (problem.h.tolist(), changed.cones[0].alpha) == ([1, 1, 1], 0.3)
    plain = problem.replace(cones=None).replace(G=np.ones((1, 3)), h=0)
    assert plain.cones.dim == 1
    with pytest.raises(ValueError, match="no field q"):
        problem.replace(q=1)
    with pytest.raises(ValueError, match="cones cover 3 rows"):
        problem.replace(G=np.ones((1, 3)), h=0)


def test_members_of_a_batch_of_solutions():
    problem = gx.Problem([1.0], lb=0, G=[[1]], h=[[1], [-1], [2]])
    batch = gx.solve_batch(problem, throw=False, history=True, stats=True)
    assert batch.is_optimal.tolist() == [True, False, True]
    assert gx.status_name(batch[1].status) == "infeasible"
    assert batch[batch.is_optimal].history.gap.shape == (2, 201)
    assert jax.jit(lambda k: batch[k].s)(2).tolist() == batch[-1].s.tolist()
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="one problem"):
        batch[0][0]


def test_a_vector_that_must_be_dense_is_named():
    sparse = scipy.sparse.eye_array(2)
    with pytest.raises(ValueError, match="b must be a dense array"):
        gx.DomainProblem([1.0, 1.0], np.eye(2), sparse, [gx.Nonnegative(2)])
