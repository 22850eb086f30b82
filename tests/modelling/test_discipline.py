"""What is not convex is refused, and a traced weight may be zero but not negative."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import relu, softplus
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose

import gordax as gx

norm = jnp.linalg.norm
INDEFINITE = np.diag([1.0, -1, 1, 1]) + 0.1


def square_of_a_running_cost(x):
    """It is convex, but the product is formed before the carry is known to be quadratic."""
    return jnp.exp(
        jax.lax.scan(lambda c, v: (c + (v - 1) ** 2, c * c), 0.0, x)[1].sum()
    )


def times_its_sum(x):
    return jax.lax.scan(lambda c, v: (c + abs(v), c * c.T * v), 1.0, x)[1].sum()


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x: -norm(x), r"`norm` \(through `sqrt`\)(.|\n)*curves the wrong way"),
        (lambda x: jnp.log(x).sum(), r"`log`(.|\n)*subtract concave"),
        (lambda x: jnp.minimum(x, 1).sum(), "`min`"),
        (lambda x: jnp.clip(x, -1, 1).sum(), r"`clip`(.|\n)*wrong way"),
        (lambda x: jnp.exp(jnp.sqrt(x)).sum(), r"`sqrt`(.|\n)*inside `exp`"),
        (lambda x: jnp.exp(-(x**2)).sum(), r"`integer_pow`(.|\n)*inside `exp`"),
        (lambda x: jnp.log(1 + x @ x), "`log`"),
        (lambda x: -jnp.log(1 + x @ x), r"`dot_general`(.|\n)*inside `log`"),
        (lambda x: -jnp.log(jnp.exp(x) - 1).sum(), r"`exp`(.|\n)*inside `log`"),
        (lambda x: abs(abs(x) - 1).sum(), r"`abs`(.|\n)*never negative"),
        (lambda x: abs(x**2 - 1).sum(), "never negative"),
        (lambda x: norm(jnp.sqrt(x) + 1), "never negative"),
        (lambda x: jnp.sum((relu(x) + x) ** 2), "never negative"),
        (lambda x: x @ abs(x), "multiplied by a term"),
        (lambda x: abs(x[0]) * abs(x[1]), "multiplied by a term"),
        (lambda x: -jnp.sum(relu(x) ** 2), "wrong way"),
        (lambda x: x[0] * jnp.log(x[1]), "multiplied by a term"),
        (lambda x: -jnp.sum(x * jnp.log(x)), "wrong way"),
        (lambda x: -jnp.sqrt(x[0] * x[1]), "geo_mean"),
        (lambda x: jnp.sqrt(x @ INDEFINITE @ x), "wrong way"),
        (lambda x: jnp.exp(x @ INDEFINITE @ x), "indefinite"),
        (lambda x: -(jnp.prod(x) ** 0.25), "geo_mean"),
        (lambda x: jnp.sum(x**3), "odd power"),
        (lambda x: norm(x, 0.5), "wrong way"),
        (lambda x: x[0] / x[1], "numerator"),
        (lambda x: jnp.sum(1 / abs(x)), "inside"),
        (lambda x: jnp.sort(x)[2], "wrong way"),
        (lambda x: jax.lax.top_k(x, 2)[0] @ jnp.array([1.0, 2.0]), "wrong way"),
        (lambda x: -optax.huber_loss(x).sum(), "wrong way"),
        (lambda x: -logsumexp(x), "wrong way"),
        (lambda x: jax.nn.softmax(x)[0], "`softmax`|`div`"),
        (lambda x: jax.nn.sigmoid(x).sum(), "log_sigmoid"),
        (lambda x: jnp.where(x > 0, x, 0).sum(), "choice cannot depend"),
        (lambda x: -jnp.linalg.slogdet(x.reshape(2, 2))[1], "not symmetric"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[0], "wrong way"),
        (lambda x: norm(abs(x).reshape(2, 2), 2), "needs an affine argument"),
        (lambda x: jnp.sin(x).sum(), "linearize=True"),
        (times_its_sum, "not convex"),
        (square_of_a_running_cost, "not convex"),
    ],
)
def test_a_cost_that_the_rules_do_not_show_convex_is_refused(function, message):
    """Traced data beside it do not put that off until the solve."""
    with pytest.raises(ValueError, match=message) as caught:
        jax.eval_shape(
            lambda c: gx.formulate(lambda x: c @ x + function(x), c).c, jnp.ones(4)
        )
    assert "The cost is not convex" in str(caught.value)
    assert "test_discipline.py:" in str(caught.value)


@pytest.mark.parametrize(
    "constraint, message",
    [
        (lambda x: gx.at_least(norm(x), 1), "not convex(.|\n)*larger side concave"),
        (lambda x: gx.at_most(1, x @ x), "not convex(.|\n)*wrong way"),
        (lambda x: gx.at_most(x[0] * x[1], 1), "indefinite"),
        (lambda x: gx.equal(norm(x), 1), "not affine(.|\n)*use gordax.at_most"),
        (lambda x: gx.between(0, abs(x), 1), "not affine(.|\n)*For one side"),
        (lambda x: gx.psd(jnp.diag(jnp.log(x))), "not affine"),
    ],
)
def test_such_a_constraint_is_refused_by_name(constraint, message):
    with pytest.raises(
        ValueError, match=f"'limit' is {message}|'limit'(.|\n)*{message}"
    ):
        gx.formulate(lambda x: (0, {"limit": constraint(x)}), jnp.zeros(3))


def test_what_is_maximised_must_be_concave():
    with pytest.raises(ValueError, match="objective is not concave"):
        gx.maximize(lambda x: abs(x).sum(), jnp.zeros(2))


def test_no_hint_for_a_convex_function_is_to_linearise_it():
    with pytest.raises(ValueError) as caught:
        gx.formulate(lambda x: -abs(x).sum(), jnp.zeros(2))
    assert "linearize" not in str(caught.value)


def test_an_odd_power_of_a_variable_with_a_lower_bound():
    def model(x):
        return jnp.sum(x**3 - np.array([3.0, -3]) * x), gx.at_least(x, 0)

    assert_allclose(gx.minimize(model, jnp.zeros(2)).variables, [1, 0], atol=1e-6)


def penalised(x, weights):
    cost = jnp.sum((x - np.array([3.0, 4])) ** 2) / 2
    cost += weights[0] * abs(x).sum()
    cost += weights[1] * norm(relu(x))
    cost += weights[2] * softplus(x[0] - 100)
    return cost, {"disc": gx.at_most(weights[3] * abs(x[1]) + weights[4] * x @ x, 100)}


def shrunk(weights, gap):
    result = gx.minimize(penalised, jnp.zeros(2), weights, gap=gap, throw=False)
    return result.variables.sum(), result


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("gap", [None, 1e-6])
def test_a_weight_of_zero_switches_its_term_off_and_a_negative_one_is_invalid(gap):
    weights = np.array([[0.0, 0, 0, 0, 0], [1, 0, 0, 0, 1], [0, 1, 0, 1, 0]])
    weights = np.concatenate([weights, -np.eye(5)])
    slopes, result = jax.jit(jax.vmap(jax.grad(shrunk, has_aux=True), (0, None)))(
        weights, gap
    )
    assert (
        gx.status_name(result.status).tolist()
        == ["optimal"] * 3 + ["invalid_input"] * 5
    )
    assert_allclose(result.variables[:3], [[3, 4], [2, 3], [2.4, 3.2]], atol=1e-5)
    assert_allclose(result.objective[:3], [0, 6, 4.5], atol=1e-5)
    assert_allclose([slopes[1, 0], slopes[2, 1]], [-2, -1.4], atol=1e-4)
    assert np.isfinite(slopes).all()


def test_a_negative_weight_is_named_with_its_line():
    solve = jax.jit(
        lambda weights: gx.minimize(penalised, jnp.zeros(2), weights).variables
    )
    with pytest.raises(Exception, match=r"weight of `norm`(.|\n)*weights\[1\] \* norm"):
        jax.block_until_ready(solve(jnp.array([1.0, -1, 1, 1, 1])))


def test_a_traced_quadratic_form_may_be_singular_but_not_indefinite():
    def model(x, Q):
        return -x.sum(), [gx.at_most(x @ Q @ x, 4), gx.at_most(x[1:], 3)]

    def solve(Q):
        return gx.minimize(model, jnp.zeros(3), Q, throw=False)

    v = np.array([0.7, 0.1, 0.0])
    result = jax.jit(jax.vmap(solve))(np.stack([np.outer(v, v), np.diag([1.0, -1, 1])]))
    assert gx.status_name(result.status).tolist() == ["optimal", "invalid_input"]
    assert_allclose(result.variables[0], [1.7 / 0.7, 3, 3], atol=1e-6)
