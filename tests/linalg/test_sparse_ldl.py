"""The factorisation in machine code, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gordax as gx
from bench.applications.structured import mpc
from gordax.backend import native, staged_call
from gordax.linalg.matrices import Triplets, packed
from gordax.linalg.precedence import awaited_neighbours
from gordax.linalg.quasidefinite import (
    EQUALITY,
    INEQUALITY,
    ROW,
    VARIABLE,
    Quasidefinite,
)
from gordax.linalg.sparse import Analysis, host, ordering
from gordax.linalg.sparse.minimum_degree import minimum_degree


def laplacian(*sides):
    matrix = 0.1 * sp.eye_array(1)
    for side in sides:
        matrix = sp.kronsum(
            matrix,
            sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)),
        )
    return sp.csr_array(matrix), np.full(matrix.shape[0], VARIABLE)


def saddle(A, G):
    (p, n), m = A.shape, G.shape[0]
    blocks = [
        [sp.eye_array(n), A.T, G.T],
        [A, -0.01 * sp.eye_array(p), None],
        [G, None, -sp.eye_array(m)],
    ]
    return sp.block_array(blocks).tocsr(), np.repeat(
        [VARIABLE, EQUALITY, ROW], [n, p, m]
    )


def random_saddle(rng):
    n, p, m = rng.integers(1, 300, 3)
    density = 10 ** rng.uniform(-3, 0)
    return saddle(*(sp.random_array((k, n), density=density, rng=rng) for k in (p, m)))


def solved_on_host(matrix, ranks, rhs):
    half = sp.tril(matrix).tocoo()
    arguments = half.data, np.stack(half.coords), ranks, 0.0
    return host.solve(host.factor(*arguments), *arguments, rhs)


def graph_of(matrix):
    return sp.csr_array((matrix != 0) > sp.eye_array(matrix.shape[0], dtype=bool))


def test_random_quasidefinite_matrices(rng):
    for _ in range(40):
        matrix, ranks = random_saddle(rng)
        rhs = rng.normal(size=ranks.size)
        assert_allclose(matrix @ solved_on_host(matrix, ranks, rhs), rhs, atol=1e-8)


def test_the_result_does_not_depend_on_the_threads(rng, monkeypatch):
    matrix, ranks = laplacian(17, 17, 17)
    rhs = rng.normal(size=ranks.size)
    solutions = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(native, "threads", lambda threads=threads: threads)
        host._patterns.clear()
        solutions.append(solved_on_host(matrix, ranks, rhs))
        (pattern,) = host._patterns.values()
        assert pattern.analysis.tasks.threads == threads
    assert_allclose(matrix @ solutions[0], rhs, atol=1e-10)
    np.testing.assert_array_equal(solutions[1:], [solutions[0]] * 2)


def test_a_wrong_sign_makes_the_solution_nan():
    matrix, ranks = laplacian(6, 6)
    indefinite = matrix - 2 * sp.eye_array(36)
    assert np.isnan(solved_on_host(indefinite, ranks, np.ones(36))).any()


def test_each_node_waits_for_those_that_give_it_its_pivot(rng, monkeypatch):
    monkeypatch.setattr(ordering, "_DISSECTION_WORK", 0)
    for _ in range(20):
        matrix, ranks = random_saddle(rng)
        places = np.argsort(ordering.ordered(graph_of(matrix), ranks).order)
        waits = awaited_neighbours(matrix != 0, ranks).tocoo()
        assert (places[waits.col] < places[waits.row]).all()


def test_minimum_degree_fills_about_as_little_as_superlu_does():
    matrix, ranks = laplacian(60, 60)
    graph = graph_of(matrix)
    order, bound = minimum_degree(
        graph, sp.csr_array(graph.shape, dtype=bool), 0 * ranks
    )
    options = dict(diag_pivot_thresh=0, options=dict(SymmetricMode=True))
    own = sp.linalg.splu(matrix[order][:, order].tocsc(), "NATURAL", **options).L.nnz
    peer = sp.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).L.nnz
    assert own <= bound <= 1.15 * peer
    assert Analysis(*sp.tril(matrix).coords, ranks).entries == own


@pytest.mark.parametrize("width", [1, 3])
def test_a_dense_block_beside_small_ones_costs_one_product(rng, width):
    """The variables form groups of this width, each with two rows, as in a lasso."""
    groups = sp.eye_array(1500 // width)
    G = sp.kron(groups, np.ones((2, width)))
    matrix, ranks = saddle(sp.csr_array(rng.normal(size=(200, 1500))), G)
    analysis = Analysis(
        *sp.tril(matrix).coords, np.where(ranks == ROW, INEQUALITY, ranks)
    )
    assert analysis.work < 1.1 * 1500 * 200**2 / 2
    assert np.sum(analysis.heights > 200) < 60
    rhs = rng.normal(size=ranks.size)
    assert_allclose(matrix @ solved_on_host(matrix, ranks, rhs), rhs, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shares_matrix", [False, True])
def test_a_batch_in_lanes(rng, dtype, shares_matrix):
    matrix, ranks = saddle(
        *(sp.random_array((k, 60), density=0.1, rng=rng) for k in (40, 9))
    )
    half = sp.tril(matrix).tocoo()
    scales = np.ones(11) if shares_matrix else rng.uniform(1, 2, 11)
    rhs = rng.normal(size=(11, ranks.size))

    def solve(operands, _):
        values, rhs = operands
        operator = Quasidefinite(Triplets(values, *half.coords, matrix.shape), ranks)
        solver = gx.SparseLDL()
        return solver.compute(solver.init(operator, {}), rhs, {"refined": True})[0]

    values = half.data if shares_matrix else np.outer(scales, half.data)
    in_batch = jax.vmap(
        lambda *v: staged_call(solve, v), (None if shares_matrix else 0, 0)
    )
    found = jax.jit(in_batch)(jnp.asarray(values, dtype), jnp.asarray(rhs, dtype))
    expected = np.linalg.solve(matrix.toarray(), rhs.T).T / scales[:, None]
    assert_allclose(found, expected, atol=1e4 * np.finfo(dtype).eps)


def test_lineax_calls_it_outside_a_solve(rng):
    matrix, ranks = laplacian(8, 8)
    half = sp.tril(matrix).tocoo()
    operator = Quasidefinite(
        Triplets(jnp.asarray(half.data), *half.coords, matrix.shape), ranks
    )
    rhs = rng.normal(size=64)
    assert_allclose(matrix @ lx.linear_solve(operator, rhs, gx.SparseLDL()).value, rhs)


@pytest.mark.parametrize("axis", [0, 1])
def test_products_with_dense_blocks_among_scattered_entries(rng, axis):
    matrix = sp.random_array((700, 900), density=0.02, rng=rng).toarray()
    matrix[50:300, 103:200] = rng.normal(size=(250, 97))
    rows, columns = rng.permutation(np.argwhere(matrix)).T
    values = jnp.asarray(matrix[rows, columns])
    vector = jnp.asarray(rng.normal(size=matrix.shape[1 - axis]))

    def product(operands, _):
        sparse = packed(Triplets(operands[0], rows, columns, matrix.shape))
        assert sparse.layout.ndim == 1
        return sparse.product(operands[1], axis)

    expected = vector @ matrix if axis else matrix @ vector
    found, change = jax.jvp(
        jax.jit(lambda *v: staged_call(product, v)), (values, vector), (values, vector)
    )
    assert_allclose([found, change], [expected, 2 * expected], atol=1e-10)


@pytest.mark.slow
def test_an_export_of_a_sparse_solve_is_plain_jax():
    data = mpc(1, 12).member(0)
    solve = jax.jit(lambda c: gx.solve(gx.Problem(**data | dict(c=c)), throw=False).x)
    exported = jax.export.export(solve)(data["c"])
    assert "callback" not in exported.mlir_module()
    assert_allclose(exported.call(data["c"]), solve(data["c"]), atol=1e-7)
