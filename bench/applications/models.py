"""`gx.minimize` against a `Problem` built by hand: `python -m bench.applications.models`.

Each family of `structured.py` is written as a model, and both run under `jit(vmap(grad))`
with float32 data. A second table has a controller with traced dynamics, at two horizons.
"""

import argparse
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import gordax as gx

from .. import isolated
from ..isolated import Record
from ..timing import machine, measure, table
from .speed import Member, Varied, batched, gordax_member
from .structured import STRUCTURED, Structured

Statement = tuple[Float[Array, ""], PyTree]
"""A cost and its constraints."""
Model = tuple[Callable[[Array, Varied], Statement], tuple[int, ...]]
"""A function, and the shape of its variables. Flattened, they are the family's `x`."""


def mpc(family: Structured, states: int = 9, inputs: int = 4) -> Model:
    A = family.shared["A"]
    stage = inputs + states
    push = -A[:states, :inputs].toarray()
    drift = -A[states : 2 * states, inputs:stage].toarray()

    def model(v: Array, varied: Varied) -> Statement:
        u = v[:, :inputs]
        x = v[:, inputs:]
        before = jnp.pad(x[:-1], ((1, 0), (0, 0)))
        step = before @ drift.T + u @ push.T + varied["b"].reshape(x.shape)
        cost = (jnp.sum(x**2) + 0.1 * jnp.sum(u**2)) / 2 + varied["c"] @ v.ravel()
        return cost, [
            gx.equal(x, step),
            gx.between(-0.5, u, 0.5),
            gx.between(-20, x, 20),
        ]

    return model, (A.shape[1] // stage, stage)


def shortest_path(family: Structured) -> Model:
    A = family.shared["A"].tocsc()
    supply = family.shared["b"]
    tails = A.argmin(axis=0)
    heads = A.argmax(axis=0)

    def model(flow: Array, varied: Varied) -> Statement:
        net = jnp.zeros(supply.size).at[np.ravel(heads)].add(flow)
        net = net.at[np.ravel(tails)].add(-flow)
        return varied["c"] @ flow, [gx.equal(net, supply), gx.at_most(0, flow)]

    return model, A.shape[1:]


def transport(family: Structured) -> Model:
    side = family.shared["b"].size // 2

    def model(plan: Array, varied: Varied) -> Statement:
        sums = [gx.equal(plan.sum(axis), 1 / side) for axis in (1, 0)]
        return varied["c"] @ plan.ravel(), [sums, gx.at_most(0, plan)]

    return model, (side, side)


def factor_model(family: Structured) -> Model:
    A = family.shared["A"].toarray()
    variances = family.shared["P"].diagonal()
    assets = A.shape[1] - len(A) + 1

    def model(v: Array, varied: Varied) -> Statement:
        weights = v[:assets]
        exposures = v[assets:]
        rows = (
            gx.equal(A[:-1, :assets] @ weights, exposures),
            gx.equal(weights.sum(), 1),
        )
        return variances @ v**2 / 2 + varied["c"] @ v, [rows, gx.at_most(0, weights)]

    return model, A.shape[1:]


MODELS = {
    "mpc": mpc,
    "shortest-path": shortest_path,
    "transport": transport,
    "factor-model": factor_model,
}


def modelled(name: str, family: Structured) -> Member:
    model, shape = MODELS[name](family)
    return lambda varied: gx.minimize(
        model, jnp.zeros(shape), varied, throw=False
    ).variables.ravel()


def call(name: str, is_model: bool, members: int) -> Callable[[], Varied]:
    family = STRUCTURED[name](members)
    member = modelled(name, family) if is_model else gordax_member(family)
    function = batched(family, member, gradient=True)
    data = jax.device_put(family.varied)
    return lambda: function(data)


def first_call(name: str, is_model: bool, members: int) -> Iterator[Record]:
    """It needs a process of its own, or the second of a pair would find the first's code."""
    gx.solve(gx.Problem([1.0], lb=0))  # So that the time is not that of loading LLVM.
    yield dict(first=measure(call(name, is_model, members), 0).first)


def row(name: str, members: int, budget: float) -> list[str]:
    """The two take turns, since the machine's speed drifts."""
    calls = [call(name, is_model, members) for is_model in (False, True)]
    turns = 20
    times = [[measure(f, budget / turns).median for f in calls] for _ in range(turns)]
    by_hand, model = 1e3 * np.median(times, axis=0) / members
    firsts = (
        isolated.merged(first_call, name, is_model, members, seconds=300)["first"]
        for is_model in (False, True)
    )
    cells = (f"{v:.2f}" for v in (by_hand, model, model / by_hand))
    return [name, *cells, *(f"{v:.1f}" for v in firsts)]


def controller(v: dict[str, Array], args: tuple[Array, Array, Array]) -> Statement:
    x0, A, B = args
    x = jnp.concatenate([x0[None], v["x"]])
    step = jnp.einsum("tij,tj->ti", A, x[:-1]) + jnp.einsum("tij,tj->ti", B, v["u"])
    rows = gx.equal(x[1:], step), gx.between(-1, v["u"], 1)
    track = gx.between(-2, x[1:, 0], 2, penalty=1e3)
    return jnp.sum(x**2) + 0.1 * jnp.sum(v["u"] ** 2), [rows, track]


def growth(horizon: int, budget: float) -> list[float]:
    rng = np.random.default_rng(0)
    variables = dict(x=np.zeros((horizon, 4)), u=np.zeros((horizon, 1)))
    A = 0.95 * np.eye(4) + 0.03 * rng.normal(size=(horizon, 4, 4))
    args = jax.device_put((np.ones(4), A, 0.1 * rng.normal(size=(horizon, 4, 1))))
    start = time.perf_counter()
    jax.make_jaxpr(lambda args: gx.formulate(controller, variables, args))(args)
    traced = time.perf_counter() - start
    slope = jax.jit(jax.grad(lambda a: gx.minimize(controller, variables, a).objective))
    run = measure(lambda: slope(args), budget)
    memory = slope.lower(args).compile().memory_analysis().temp_size_in_bytes
    return [horizon, traced, run.first, 1e3 * run.median, memory / 1e6]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=32)
    parser.add_argument("--budget", type=float, default=2, help="seconds of repeats")
    options = parser.parse_args()
    header = [
        "Family",
        "By hand, ms",
        "Model, ms",
        "Ratio",
        "First call by hand, s",
        "Model, s",
    ]
    print(
        table(header, (row(name, options.members, options.budget) for name in MODELS))
    )
    header = [
        "Horizon",
        "Formulating, s",
        "First call, s",
        "Later calls, ms",
        "XLA's buffers, MB",
    ]
    rows = (
        [f"{v:.4g}" for v in growth(horizon, options.budget)] for horizon in (300, 3000)
    )
    print(f"\n{table(header, rows)}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
