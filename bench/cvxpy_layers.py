"""A training step with gordax and with cvxpylayers: `python -m bench.cvxpy_layers`.

Both layers have their default settings and work in float64. cvxpylayers' default
backend cannot be traced, so only its optimiser update is compiled.
"""

import argparse
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import cvxpy as cp
import cvxpylayers.jax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import gordax.cvxpy

from .timing import Timing, machine, measure, table

FEATURES = 16

Step = tuple[list[Array], list[Array], optax.OptState]
"""The gradient, the new weights, and the optimiser's new state."""


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    """The first is predicted for each example; the rest are shared weights."""
    variable: cp.Variable
    shared: list[np.ndarray]


def capped_simplex(rng: np.random.Generator) -> Model:
    """Sparsemax over 32 classes, none of which may get more than 0.3."""
    y = cp.Variable(32)
    scores = cp.Parameter(32)
    constraints = [cp.sum(y) == 1, y >= 0, y <= 0.3]
    objective = cp.Minimize(cp.sum_squares(y) / 2 - scores @ y)
    return Model(cp.Problem(objective, constraints), [scores], y, [])


def learned_polytope(rng: np.random.Generator) -> Model:
    """The projection of 20 numbers onto 30 learned inequalities."""
    y = cp.Variable(20)
    x = cp.Parameter(20)
    G = cp.Parameter((30, 20))
    h = cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), [G @ y <= h])
    return Model(problem, [x, G, h], y, [rng.normal(size=G.shape), np.ones(30)])


def portfolio(rng: np.random.Generator) -> Model:
    """The best return of 20 assets within a risk limit, with a learned risk model."""
    w = cp.Variable(20)
    returns = cp.Parameter(20)
    root = cp.Parameter((20, 20))
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= 0.4]
    problem = cp.Problem(cp.Maximize(returns @ w), constraints)
    start = np.eye(20) + 0.1 * rng.normal(size=root.shape)
    return Model(problem, [returns, root], w, [start])


def soft_top_k(rng: np.random.Generator) -> Model:
    """Five of 20 labels, smoothed by entropy, which needs exponential cones."""
    y = cp.Variable(20)
    scores = cp.Parameter(20)
    objective = cp.Maximize(scores @ y + cp.sum(cp.entr(y)))
    return Model(cp.Problem(objective, [cp.sum(y) == 5, y <= 1]), [scores], y, [])


MODELS = {
    f.__name__: f for f in (capped_simplex, learned_polytope, portfolio, soft_top_k)
}


def training_step(model: Model, layer_type: type, batch: int) -> Callable[[], Step]:
    """One Adam step, from the same weights each time."""
    rng = np.random.default_rng(1)
    size = model.variable.size
    layer = layer_type(model.problem, model.parameters, [model.variable])
    inputs = jnp.asarray(rng.normal(size=(batch, FEATURES)))
    targets = jnp.asarray(rng.normal(size=(batch, size)))
    weights = [rng.normal(size=(FEATURES, size)) / FEATURES**0.5, *model.shared]
    weights = list(map(jnp.asarray, weights))
    optimiser = optax.adam(1e-3)
    state = optimiser.init(weights)
    update = jax.jit(optimiser.update)

    def loss(weights: list[Array]) -> Array:
        (output,) = layer(inputs @ weights[0], *weights[1:])
        return jnp.mean((output - targets) ** 2)

    def step(weights: list[Array], state: optax.OptState) -> Step:
        gradient = jax.grad(loss)(weights)
        updates, state = update(gradient, state)
        return gradient, optax.apply_updates(weights, updates), state

    run = jax.jit(step) if layer_type is gordax.cvxpy.CvxpyLayer else step
    return lambda: run(weights, state)


def row(name: str, batch: int) -> list[str]:
    model = MODELS[name](np.random.default_rng(0))

    def timed(module: ModuleType) -> tuple[Timing[Step], np.ndarray]:
        timing = measure(training_step(model, module.CvxpyLayer, batch), budget=1.5)
        return timing, np.concatenate([np.ravel(v) for v in timing.result[0]])

    ours, gradient = timed(gordax.cvxpy)
    theirs, other = timed(cvxpylayers.jax)
    return [
        name.replace("_", " "),
        f"{1e3 * ours.median:.1f}",
        f"{1e3 * theirs.median:.0f}",
        f"{theirs.median / ours.median:.1f}×",
        f"{ours.first:.1f}",
        f"{np.linalg.norm(gradient - other) / np.linalg.norm(other):.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["Model", "gordax, ms", "cvxpylayers, ms", "Speed-up", "Compilation, s"]
    rows = [row(name, arguments.batch) for name in arguments.models]
    print(table([*header, "Gradients differ by"], rows))
    print(f"\nBatch of {arguments.batch}; {machine()}")


if __name__ == "__main__":
    main()
