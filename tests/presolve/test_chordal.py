"""A sparse semidefinite constraint is split, and the result is that of the whole one."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gordax as gx
from gordax.presolve import chordal
from gordax.presolve.cliques import cliques_of

K = 70
WHOLE = gx.PredictorCorrector(linear_solver=lx.Cholesky())


@pytest.fixture
def splits(monkeypatch):
    found = []
    problem = chordal.Decomposition.problem
    jax.clear_caches()
    monkeypatch.setattr(
        chordal.Decomposition,
        "problem",
        lambda self: found.append(self) or problem(self),
    )
    return found


def ladder(rng):
    """A symmetric matrix with two bands."""
    bands = [rng.normal(size=K - offset) for offset in (1, 3)]
    half = sp.diags_array(bands, offsets=[1, 3], shape=(K, K)).toarray()
    return half + half.T


def test_cliques_cover_each_edge_and_overlap_only_along_their_tree(rng):
    for _ in range(20):
        order = rng.integers(2, 150)
        half = sp.triu(sp.random_array((order, order), density=2 / order, rng=rng), 1)
        graph = sp.csr_array(half + half.T != 0)
        cliques = cliques_of(graph)
        assert sorted(node for clique in cliques for node in clique.own) == [
            *range(order)
        ]
        covered = np.zeros((order, order), bool)
        for number, clique in enumerate(cliques):
            nodes = clique.shared + clique.own
            covered[np.ix_(nodes, nodes)] = True
            assert len(nodes) <= clique.size
            if clique.shared:
                parent = cliques[clique.parent]
                assert clique.parent > number
                assert set(clique.shared) <= {*parent.shared, *parent.own}
        assert covered[graph.nonzero()].all()


@pytest.mark.single
def test_the_largest_eigenvalue_with_its_vector_as_the_dual(rng, splits):
    """The vector is spread out, so most of the dual comes from the completion."""
    order = 150
    steps = jnp.asarray(1 + 0.005 * rng.normal(size=order - 1))

    def matrix(steps):
        return jnp.diag(steps, 1) + jnp.diag(steps, -1)

    def model(t, steps):
        return t, gx.psd(t * np.eye(order) - matrix(steps))

    def solved(steps):
        result = gx.minimize(model, jnp.zeros(()), steps)
        return result.variables, result.duals, gx.smat(result.solution.s)

    def exact(steps):
        values, vectors = jnp.linalg.eigh(matrix(steps))
        slack = values[-1] * np.eye(order) - matrix(steps)
        return values[-1], jnp.outer(vectors[:, -1], vectors[:, -1]), slack

    change = jnp.asarray(0.005 * rng.normal(size=order - 1))
    found, expected = (jax.jvp(f, [steps], [change]) for f in (solved, exact))
    tolerance = 1e-6 if steps.dtype == np.float64 else 1e-4
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=tolerance), found, expected)
    assert splits


def cut(y, args):
    costs, L = args
    return costs @ y + 0.01 * y @ y, [gx.psd(jnp.diag(y) - L), gx.at_most(y[0], y[1])]


@pytest.mark.slow
def test_a_batch_with_its_gradient_and_a_warm_start(rng, splits):
    L = ladder(rng)
    costs = rng.uniform(1, 2, (3, K))

    def solved(solver, costs, init=None):
        result = gx.minimize(cut, jnp.zeros(K), (costs, L), solver, init=init)
        return jnp.sum(result.variables**2), result

    (slopes, found), (expected_slopes, expected) = (
        jax.vmap(jax.grad(lambda v, s=solver: solved(s, v), has_aux=True))(costs)
        for solver in (None, WHOLE)
    )
    assert splits
    assert_allclose(found.variables, expected.variables, atol=1e-5)
    assert_allclose(found.duals[0], expected.duals[0], atol=1e-3)
    assert_allclose(slopes, expected_slopes, rtol=1e-3, atol=1e-3)
    change = 1e-4 * rng.normal(size=K)
    above, below = (solved(WHOLE, costs[1] + sign * change)[0] for sign in (1, -1))
    assert_allclose(slopes[1] @ change, (above - below) / 2, rtol=1e-3)
    # The cliques' duals agree on their overlaps only to the relative tolerance.
    spectra = np.linalg.eigvalsh(found.duals[0])
    assert np.all(spectra[:, 0] > -1e-9 * spectra[:, -1])
    _, again = solved(None, costs[0], found[0])
    assert_allclose(again.variables, found.variables[0], atol=1e-5)


@pytest.mark.slow
def test_a_gap_is_that_of_the_whole_cone(rng, splits):
    result = gx.minimize(cut, jnp.zeros(K), (np.ones(K), ladder(rng)), gap=0.5)
    S = gx.smat(result.solution.s[:-1])
    assert_allclose(S @ result.duals[0], 0.5 / (K + 1) * np.eye(K), atol=1e-7)
    assert not splits


@pytest.mark.slow
def test_a_certificate_is_completed(rng, splits):
    def model(y):
        return y.sum(), [gx.psd(jnp.diag(y) - ladder(rng)), gx.at_most(y.sum(), 1)]

    problem = gx.formulate(model, jnp.zeros(K))
    solution = gx.solve(problem, throw=False)
    assert splits and solution.status == gx.Status.infeasible
    assert_allclose(problem.G.T @ solution.z, 0, atol=1e-9)
    assert problem.h @ solution.z == pytest.approx(-1)
    assert np.linalg.eigvalsh(gx.smat(solution.z[:-1])).min() > -1e-9
