"""The Equinox layers: they train, keep their promises and open from old files."""

import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from problems import clarabel_solve

import gordax as gx
from gordax import nn

KEY = jax.random.key(0)
SAVED = Path(__file__).with_name("saved_layers.eqx")


def train(model, inputs, targets, steps):
    """The model, its losses, and how often the step was traced as `gap` fell."""
    optimiser = optax.adam(0.05)
    gap = optax.exponential_decay(0.1, steps, 0.1)
    traces = []
    losses = []

    @eqx.filter_jit
    def step(model, state, count):
        def loss(model):
            outputs = jax.vmap(lambda x: model(x, gap=gap(count)))(inputs)
            assert outputs.dtype == inputs.dtype
            return jnp.mean((outputs - targets) ** 2)

        traces.append(None)
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for count in range(steps):
        model, state, value = step(model, state, jnp.asarray(count))
        losses.append(value)
    return model, losses, len(traces)


def data_of(problem):
    names = ("c", "P", "A", "b", "G", "h", "lb", "ub")
    return {k: getattr(problem, k) for k in names if getattr(problem, k) is not None}


def capped(top, x):
    return gx.Problem(-x, P=np.eye(2, dtype=x.dtype), ub=top)


def test_problem_layer_learns_a_bound(rng):
    x = rng.normal(size=(32, 2))
    top = np.array([0.5, -0.3])
    layer = nn.ProblemLayer(eqx.Partial(capped, jnp.zeros(2)))
    layer, _, traces = train(layer, x, np.minimum(x, top), 100)
    assert_allclose(layer.build.args[0], top, atol=0.05)
    assert traces == 1


def test_quadratic_layer_trains_in_float32_and_is_saved(rng):
    x = rng.normal(size=(32, 3)).astype(np.float32)

    def fresh(key):
        return nn.QuadraticLayer(3, 1, 2, lb=0, dtype=np.float32, key=key)

    layer, losses, traces = train(fresh(KEY), x, jax.nn.softmax(x), 150)
    assert losses[-1] < losses[0] / 10 and traces == 1
    eqx.tree_serialise_leaves(file := io.BytesIO(), layer)
    file.seek(0)
    assert eqx.tree_equal(
        eqx.tree_deserialise_leaves(file, fresh(jax.random.key(1))), layer
    )


@pytest.mark.parametrize("bounds", [{}, dict(lb=2), dict(ub=-2), dict(lb=1, ub=1.5)])
def test_any_weights_make_a_strictly_convex_and_feasible_problem(rng, bounds):
    layer = nn.QuadraticLayer(4, 2, 9, rank=2, key=KEY, **bounds)
    layer = jax.tree.map(lambda v: 10 * rng.normal(size=v.shape), layer)
    data = data_of(layer.problem(np.zeros(4)))
    assert np.linalg.eigvalsh(data["P"])[0] > 0.099
    margins = {
        k: data[k] + v for k, v in dict(h=-4e-4, lb=4e-4, ub=-4e-4).items() if k in data
    }
    assert str(clarabel_solve(data | margins).status) == "Solved"


def test_a_file_from_the_first_release_keeps_its_meaning():
    skeleton = (
        nn.QuadraticLayer(2, 1, 1, lb=0, dtype=np.float32, key=KEY),
        nn.Projection(2, lb=0),
        nn.ProblemLayer(eqx.Partial(capped, jnp.zeros(2, np.float32))),
    )
    quadratic, _, general = eqx.tree_deserialise_leaves(SAVED, skeleton)
    x = np.ones(2, np.float32)
    centre = np.log1p(np.exp([0.5, -1])) + 1e-3
    slack = np.log1p(np.exp(2)) + 1e-3
    expected = dict(c=-x, P=[[5.1, 11], [11, 25.1]], A=[[5, 6]], G=[[7, -8]], lb=[0, 0])
    expected |= dict(b=[centre @ [5, 6]], h=[centre @ [7, -8] + slack])
    found = data_of(quadratic.problem(x))
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=1e-6)
    assert_allclose(general.problem(x).ub, [9, 10])


def ball_slice():
    G = np.vstack([np.zeros(4), -np.eye(4)])
    h = [0.8, 0, 0, 0, 0]
    constraints = dict(A=np.ones((1, 4)), b=[1], G=G, h=h, lb=0)
    return nn.Projection(4, cones=[gx.SecondOrder(5)], **constraints), constraints


def test_projection_is_strictly_inside_for_inputs_of_any_size(rng):
    layer, constraints = ball_slice()
    scales = np.repeat(10.0 ** np.arange(-2, 7), 20)[:, None]
    x = (scales * rng.normal(size=(180, 4))).astype(np.float32)
    model = eqx.nn.Sequential([eqx.nn.Identity(), layer])
    y = eqx.filter_jit(jax.vmap(model))(x)
    assert y.dtype == np.float32
    y = np.asarray(y, float)
    assert y.min() > 0 and np.linalg.norm(y, axis=1).max() < 0.8
    assert_allclose(y.sum(1), 1, atol=1e-5)
    for given, found in zip(x[:60], y, strict=False):
        data = constraints | dict(c=-given, P=np.eye(4))
        exact = clarabel_solve(data, [gx.SecondOrder(5)]).x
        assert np.linalg.norm(found - exact) <= np.sqrt(2e-3)


def test_projection_has_no_weights_and_takes_data_with_a_call():
    layer, _ = ball_slice()
    assert not jax.tree.leaves(layer)
    assert eqx.tree_equal(layer, ball_slice()[0])
    assert not eqx.tree_equal(nn.Projection(2, lb=0), nn.Projection(2, lb=1))
    assert_allclose(layer.problem(np.ones(4), b=[2]).b, 2)


def test_bad_arguments_are_named():
    def traced_constraint():
        return jax.jit(lambda top: nn.Projection(2, ub=top))(1.0)

    for message, attempt in {
        "build must be a function": lambda: nn.ProblemLayer(gx.Problem([1.0])),
        "gap must be positive": lambda: nn.ProblemLayer(capped, gap=0),
        "schedule": lambda: nn.ProblemLayer(capped, gap=optax.constant_schedule(1)),
        "only constant options": lambda: nn.ProblemLayer(capped, gap=np.ones(2)),
        "tol is not one of": lambda: nn.ProblemLayer(capped, tol=1),
        "size must be positive": lambda: nn.QuadraticLayer(0, key=KEY),
        "3 equalities": lambda: nn.QuadraticLayer(3, 3, key=KEY),
        "curvature": lambda: nn.QuadraticLayer(3, curvature=0, key=KEY),
        "lb must be below": lambda: nn.QuadraticLayer(3, lb=1, ub=1, key=KEY),
        "jax.vmap": lambda: nn.QuadraticLayer(3, key=KEY)(np.ones((5, 3))),
        "G has 3 columns": lambda: nn.Projection(2, G=np.eye(3), h=[1] * 3)(np.ones(2)),
        "ub is traced": traced_constraint,
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
