"""Two-sided rows, against the same problem written with `A` and `G`."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from problems import clarabel_solve, random_data

import gordax as gx

EQUAL = np.array([1, 0, 0, 1, 0, 0, 0, 0], bool)


def ranged(rng):
    """Rows that are equalities, two-sided, one-sided and free, in units far apart."""
    data = random_data(rng, [gx.Nonnegative(4)], 7, 1, quadratic=True)
    C = rng.normal(size=(8, 7)) * 10.0 ** rng.integers(-3, 4, (8, 1))
    x = np.asarray(
        clarabel_solve(data | dict(c=rng.normal(size=7), h=data["h"] - 0.05)).x
    )
    l, u = (C @ x + k * ~EQUAL * np.abs(C).mean(1) * 0.2 for k in (-1, 1))
    l[[1, 2]] = -np.inf
    u[[2, 4]] = np.inf
    return data | dict(C=C, l=l, u=u)


def spelled_out(d):
    C = d["C"]
    l = d["l"]
    u = d["u"]
    rest = {k: v for k, v in d.items() if k not in "Clu"}
    join = jax.numpy.concatenate
    return rest | dict(
        A=join([d["A"], C[EQUAL]]),
        b=join([d["b"], l[EQUAL]]),
        G=join([d["G"], -C[~EQUAL], C[~EQUAL]]),
        h=join([d["h"], -l[~EQUAL], u[~EQUAL]]),
    )


def slopes(build, data, solver, gap):
    def loss(data):
        solution = gx.solve(gx.Problem(**build(data)), solver, gap=gap, throw=False)
        return solution.x @ np.arange(7.0), solution

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data)


@pytest.mark.slow_except("None-None")
@pytest.mark.single
@pytest.mark.parametrize(
    ("solver", "gap"),
    [
        (None, None),
        (None, 0.05),
        (gx.PredictorCorrector(linear_solver=gx.SupernodalLDL()), 0.05),
        (gx.GordanNewton(finish=False), None),
    ],
)
def test_the_solution_its_duals_and_its_slopes(rng, solver, gap):
    data = jax.tree.map(lambda *v: np.stack(v), *(ranged(rng) for _ in range(6)))
    ours, found = slopes(lambda d: d, data, solver, gap)
    theirs, expected = slopes(spelled_out, data, None, gap)
    close = 1e-6 if jax.config.jax_enable_x64 else 1e-2
    assert np.all(found.status == gx.Status.optimal)
    np.testing.assert_allclose(found.x, expected.x, atol=close)
    if gap:
        np.testing.assert_allclose(found.gap, gap, close)
    assert min(found.z_l.min(), found.z_u.min()) >= 0
    assert not np.any((found.z_l * found.z_u)[:, EQUAL])
    pulls = [(data["P"], found.x), (data["A"], found.y), (data["G"], found.z)]
    pulls.append((data["C"], found.z_u - found.z_l))
    left = data["c"] + sum(np.einsum("kij,ki->kj", M, v) for M, v in pulls)
    np.testing.assert_allclose(left, 0, atol=close)
    size = np.abs(data["C"]).mean(2)
    for one in (ours, theirs):
        one.update(C=one["C"] * size[..., None], l=(one["l"] + one.pop("u")) * size)
    for name, slope in ours.items():
        np.testing.assert_allclose(
            slope, theirs[name], atol=close * (1 + abs(slope).max())
        )


def test_scalar_and_absent_limits_and_a_certificate():
    C = scipy.sparse.csr_array([[1.0, 1.0], [1.0, -1.0]])
    solution = gx.solve(gx.Problem([-1.0, 0.0], C=C, u=1.0))
    np.testing.assert_allclose(
        [*solution.x, *solution.z_u], [1, 0, 0.5, 0.5], atol=1e-7
    )
    assert not solution.z_l.any()
    problem = gx.Problem([0.0, 0.0], C=C, l=[3.0, 0.0], ub=1.0)
    proof = gx.solve(problem, throw=False)
    assert proof.status == gx.Status.infeasible
    np.testing.assert_allclose(proof.z_l @ C, proof.z_ub, atol=1e-7)
    np.testing.assert_allclose(proof.z_ub.sum() - 3 * proof.z_l[0], -1)
    assert "x[0] + x[1] >= 3" in str(gx.diagnose(problem, proof))


def test_unused_they_add_no_leaf():
    problem = gx.Problem([1.0], lb=0.0)
    assert len(jax.tree.leaves(problem)) == 3
    assert len(jax.tree.leaves(gx.solve(problem))) == 12


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_a_file_holds_them(rng, tmp_path, suffix):
    data = ranged(rng)
    gx.write(gx.Problem(**data), tmp_path / f"a.{suffix}")
    expected = clarabel_solve(spelled_out(data), tolerance=1e-10).x
    np.testing.assert_allclose(
        gx.solve(gx.read(tmp_path / f"a.{suffix}")).x, expected, atol=1e-6
    )


def test_a_projection_takes_them():
    layer = gx.nn.Projection(
        2, C=scipy.sparse.csr_array([[1.0, 1.0]]), l=-1.0, gap=None
    )
    run = eqx.filter_jit(lambda layer, x, u: layer(x, u=u))
    for x, expected in (([2.0, 1.0], [1, 0]), ([-3.0, 0.0], [-2, 1])):
        np.testing.assert_allclose(
            run(layer, np.array(x), np.ones(1)), expected, atol=1e-7
        )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (dict(l=0.0), "l is given without C"),
        (dict(C=np.ones((1, 3))), "C has 3 columns"),
        (dict(C=np.ones((1, 2)), u=np.ones(2)), "u has 2 entries, but C has 1 rows"),
    ],
)
def test_bad_shapes(data, words):
    with pytest.raises(ValueError, match=words):
        gx.Problem([1.0, 1.0], **data)
