"""A failure says who failed and which datum is at fault, with and without `jit`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import gordax as gx
from gordax.model.failures import raise_on_failure

BOX = dict(c=np.ones(2), lb=np.zeros(2))
UB = np.array([[1.0, 1], [1, -1], [2, np.nan], [2, 2]])


@pytest.fixture(scope="module")
def batch():
    return gx.solve_batch(gx.Problem(**BOX, ub=UB), throw=False)


def member(batch, index):
    return jax.tree.map(lambda v: v[index], batch)


def test_the_names_of_a_batch(batch):
    names = ["optimal", "infeasible", "invalid_input", "optimal"]
    assert gx.status_name(batch.status).tolist() == names
    square = jax.tree.map(lambda v: v.reshape(2, 2), batch.status)
    assert gx.status_name(square).tolist() == [names[:2], names[2:]]
    for name in gx.model.STATUS_NAMES:
        found = gx.status_name(getattr(gx.Status, name))
        assert type(found) is str and found == name
    with pytest.raises(ValueError, match="is a Solution"):
        gx.status_name(batch)


def test_a_solution_prints_its_figures(batch):
    def lines(solution):
        return {line[:17].strip(): line[17:] for line in str(solution).splitlines()}

    one = lines(member(batch, 0))
    assert one["status"] == "optimal" and int(one["steps"]) == batch.steps[0]
    for name in ("objective", "gap", "primal residual", "dual residual"):
        true = float(getattr(batch, name.replace(" ", "_"))[0])
        assert float(one[name]) == pytest.approx(true, rel=0.1, abs=0)
    refuted = lines(member(batch, 1))
    assert refuted["status"] == "infeasible"
    assert "Farkas" in refuted["note"] and "objective" not in refuted
    many = lines(batch)
    assert many["status"] == "2 optimal, 1 infeasible, 1 invalid_input"
    assert many["failed"] == "1 (infeasible), 2 (invalid_input)"
    assert lines(member(batch, np.ones(9, int)))["failed"].endswith("4 (infeasible), …")
    assert lines(member(batch, slice(0))) == {"batch": "0"}


def test_a_solution_without_values_prints_its_shapes(batch):
    printed = [str(jax.eval_shape(lambda: batch))]
    jax.eval_shape(lambda solution: printed.append(str(solution)), batch)
    assert all(text.startswith("Solution(") for text in printed)


def test_an_error_names_the_member_and_the_datum():
    ub = UB[[0, 3, 2, 1]]
    message = r"2 of 4 .* index 2\. The input is invalid\. ub\[1\] is NaN"
    with pytest.raises(gx.SolveError, match=message):
        gx.solve_batch(gx.Problem(**BOX, ub=ub))

    def loss(ub):
        return gx.solve(gx.Problem(**BOX, ub=ub)).objective

    step = eqx.filter_jit(jax.vmap(jax.value_and_grad(loss)))
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        step(ub)
    with pytest.raises(eqx.EquinoxRuntimeError, match="1 of 4 .* index 3.*infeasible"):
        step(UB[[0, 0, 0, 1]])
    np.testing.assert_allclose(step(np.ones((4, 2)))[0], 0, atol=1e-7)


def checked(problem, bad, gap=None):
    """What a solve raises for an invalid problem, without the cost of compiling one."""
    choices = gx.Status.invalid_input, gx.Status.optimal
    status = jax.tree.map(lambda *codes: jnp.where(bad, *codes), *choices)
    result = gx.Alternative(bad, *[problem.c] * 3, status, bad)
    return raise_on_failure(result, problem, gap).z


def test_members_of_nested_maps_share_some_data():
    def check(c, h):
        problem = gx.Problem(c, G=np.eye(2), h=h)
        return checked(problem, jnp.isnan(c).any() & (h[0] > 1))

    c = np.ones((3, 2))
    h = np.array([[1.0, 1], [2, 2]])
    c[2, 1] = np.nan
    both = jax.jit(jax.vmap(jax.vmap(check, (0, None)), (None, 0)))
    with pytest.raises(Exception, match=r"1 of 6 .* index \(1, 2\).* c\[1\] is NaN"):
        jax.block_until_ready(both(c, h))


def chain(n, coupling):
    return scipy.sparse.diags_array(
        [coupling, 2.0, coupling], offsets=[-1, 0, 1], shape=(n, n)
    )


C = np.ones(2)
NAMES = gx.Names(columns=("oats", "rye"), inequalities=("room",))
INVALID = {
    r"c\[0\] is NaN, and 1 more": lambda: gx.Problem(np.nan * C),
    r"offset is \+inf": lambda: gx.Problem(C, offset=np.inf),
    r"\. lb\[1\] is \+inf\.$": lambda: gx.Problem(C, lb=[-np.inf, np.inf], ub=np.inf),
    r"G\[0, 1\] \(room, rye\) is -inf": lambda: gx.Problem(
        C, G=scipy.sparse.csr_array([[0, -np.inf]]), h=[1], names=NAMES
    ),
    r"h\[1\] is \+inf\.$": lambda: gx.Problem(
        C,
        G=np.ones((3, 2)),
        h=[np.inf, np.inf, 0],
        cones=[gx.Nonnegative(1), gx.SecondOrder(2)],
    ),
    r"b\[0\] is NaN": lambda: gx.Problem.standard(C, [[1, 1]], [np.nan]),
    r"b_eq\[0\] is NaN": lambda: gx.DomainProblem(
        C, np.eye(2), C, gx.sets.ExpEpigraph(), A_eq=[[1, 1]], b_eq=[np.nan]
    ),
    r"P\[1, 1\] is -3": lambda: gx.Problem(C, P=np.diag([1, -3])),
    r"curvature is -1 .* x\[0\], x\[1\]": lambda: gx.Problem(C, P=[[1, 4], [0, 1]]),
    "P is not positive": lambda: gx.Problem(np.ones(2000), P=chain(2000, 1.1)),
}


@pytest.mark.parametrize("message", INVALID)
def test_the_invalid_datum_is_named(message):
    problem = INVALID[message]()
    with pytest.raises(gx.SolveError, match=message):
        checked(problem, np.True_)
    with pytest.raises(Exception, match=f"(?m){message}"):
        jax.block_until_ready(jax.jit(checked)(problem, True))


def test_a_gap_or_a_cone_that_was_traced_is_named():
    def power(alpha):
        return gx.Problem(np.ones(3), G=-np.eye(3), h=[0, 0, 0], cones=gx.Power(alpha))

    with pytest.raises(Exception, match="gap must be positive and finite, but is -1"):
        jax.block_until_ready(jax.jit(checked)(power(0.5), True, -1.0))
    problem = jax.jit(power)(1.5)
    with pytest.raises(gx.SolveError, match=r"cone 0 \(Power, with \[1.5\]\) has"):
        checked(problem, np.True_)
    with pytest.raises(Exception, match=r"out of range in cone 0 \(Power, with \[1.5"):
        jax.block_until_ready(jax.jit(checked)(problem, True))
    alphas = np.array([0.5, 0.2, -1])
    with pytest.raises(gx.SolveError, match=r"index 2.*\(Power, with \[-1.\]\) has"):
        checked(jax.vmap(power)(alphas), alphas < 0)


def test_the_datum_is_named_under_grad_without_jit():
    with pytest.raises(gx.SolveError, match=r"c\[1\] is NaN"):
        jax.grad(lambda c: checked(gx.Problem(c), np.True_).sum())(
            np.array([1, np.nan])
        )


def test_a_traced_gap_of_a_batch_is_named():
    def solve(gaps):
        return gx.solve_batch(gx.Problem([1.0], lb=0), gap=gaps).x

    with pytest.raises(Exception, match="gap must be positive and finite, but is -2"):
        jax.block_until_ready(jax.jit(solve)(np.array([1.0, -2.0])))


def test_a_guess_without_x_is_refused():
    with pytest.raises(ValueError, match="A guess needs x"):
        gx.Guess(None)


def test_an_inaccurate_member_enters_a_shared_gradient_unless_it_is_masked():
    def losses(shift):
        costs = jnp.array([[-1.0, -2], [-3, -4], [np.nan, 0]])
        problem = gx.Problem(costs - shift, P=jnp.eye(2), lb=0)
        found = gx.solve_batch(problem, rtol=1e-30, atol=1e-30, throw=False)
        own = found.x.sum(1)
        return jnp.stack([own.sum(), jnp.where(found.is_optimal, own, 0).sum()]), found

    slopes, found = jax.jacrev(losses, has_aux=True)(0.0)
    names = gx.status_name(found.status).tolist()
    assert names == ["inaccurate", "inaccurate", "invalid_input"]
    np.testing.assert_allclose(slopes, [4, 0], atol=1e-8)
