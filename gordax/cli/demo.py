"""`gordax demo`: a batch solved, and a layer trained."""

import functools
import time
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import gordax as gx
from gordax.nn import ProblemLayer

from ..shapes import Scalar

_ASSETS = 8
_SIGNALS = 5
_MARKETS = 1000
_DAYS = 64
_STEPS = 200
_say = functools.partial(print, flush=True)


def demo() -> bool:
    """Run both parts, and say whether they went as they should."""
    rng = np.random.default_rng(0)
    return all([_solve_a_batch(rng), _train_a_layer(rng)])


def _portfolio(returns: Array | np.ndarray, P: np.ndarray | None = None) -> gx.Problem:
    """Spend a budget of 1 on assets, for the most return less half the variance."""
    return gx.Problem(-returns, P=P, A=np.ones((1, _ASSETS)), b=[1.0], lb=0.0)


def _solve_a_batch(rng: np.random.Generator) -> bool:
    _say(
        f"1. A batch: {_MARKETS} quadratic programs, each a portfolio of {_ASSETS} assets\n"
        "   solution = gx.solve_batch(gx.Problem(-returns, P=risk, A=ones, b=[1], lb=0))"
    )
    factors = rng.normal(size=(_MARKETS, _ASSETS, _ASSETS))
    returns = rng.normal(size=(_MARKETS, _ASSETS))
    problems = _portfolio(returns, factors @ factors.swapaxes(1, 2))
    for label in ("with compilation", "again"):
        start = time.perf_counter()
        solution = jax.device_get(gx.solve_batch(problems, throw=False))
        seconds = time.perf_counter() - start
        _say(f"   {label}: {seconds:.3f} s")
    solved = int(np.sum(solution.status == gx.Status.optimal))
    _say(
        f"   {solved} of {_MARKETS} optimal, in {solution.steps.mean():.1f} steps and "
        f"{1e6 * seconds / _MARKETS:.0f} microseconds each; "
        f"largest duality gap {solution.gap.max():.0e}"
    )
    _say(f"   the first portfolio: {np.round(solution.x[0], 2).tolist()}\n")
    return solved == _MARKETS


def _train_a_layer(rng: np.random.Generator) -> bool:
    _say("2. A layer: signals -> linear map -> linear program -> portfolio")
    _say("   The program is solved to a gap of 0.1, which gives it useful gradients.")
    losses = []
    for step, loss in enumerate(_training(rng)):
        losses.append(loss)
        if step % (_STEPS // 8) == 0:
            bar = "#" * round(40 * min(loss / losses[0], 1))
            _say(f"   step {step:3d}  regret {loss:.3f}  {bar}")
    first = losses[0]
    last = losses[-1]
    _say(f"   The return lost to hindsight fell from {first:.3f} to {last:.3f}.\n")
    _say("Next: gordax solve FILE, for an MPS, QPS, LP, SDPA or CBF file.")
    return last < first / 2


def _training(rng: np.random.Generator) -> Iterator[float]:
    """The regret at each step."""
    signals = jnp.asarray(rng.normal(size=(_DAYS, _SIGNALS)))
    returns = signals @ rng.normal(size=(_SIGNALS, _ASSETS))
    forecast = eqx.nn.Linear(_SIGNALS, _ASSETS, key=jax.random.key(0))
    choose = ProblemLayer(_portfolio, gap=0.1, throw=False)
    optimiser = optax.adam(0.03)

    def regret(forecast: eqx.nn.Linear) -> Scalar:
        portfolios = jax.vmap(choose)(jax.vmap(forecast)(signals))
        earned = jnp.sum(portfolios * returns, axis=1)
        return jnp.mean(returns.max(axis=1) - earned)

    @eqx.filter_jit
    def train(
        forecast: eqx.nn.Linear, state: optax.OptState
    ) -> tuple[eqx.nn.Linear, optax.OptState, Scalar]:
        loss, gradient = eqx.filter_value_and_grad(regret)(forecast)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(forecast, updates), state, loss

    state = optimiser.init(eqx.filter(forecast, eqx.is_array))
    for _ in range(_STEPS + 1):
        forecast, state, loss = train(forecast, state)
        yield float(loss)
