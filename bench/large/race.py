"""One large problem at a time: `python -m bench.large`.

Every solver runs at its default settings, in a fresh process. Those that CVXPY calls get its
conic form, whose making is not timed. `gx.minimize` gets the model on float32 data, under
`jit`. A time is that of a second call, and a first call's extra time is given apart.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gordax as gx
from gordax.cvxpy import Gordax

from ..isolated import Record, merged
from ..timing import machine, print_row, table
from .families import FAMILIES, Family, control

Result = TypeVar("Result")

PEERS = ("PIQP", "HIGHS", "SCS")
_EQUAL_OBJECTIVES = 1e-6
_HORIZONS = (1000, 10_000)


def _family(name: str) -> Family:
    rng = np.random.default_rng(0)
    return FAMILIES[name](rng) if name in FAMILIES else control(rng, int(name))


def _timed(solve: Callable[[], Result], compiles: bool) -> tuple[Result, Record]:
    start = time.perf_counter()
    result = solve()
    first = time.perf_counter() - start
    if not compiles:
        return result, dict(seconds=first)
    result = solve()
    seconds = time.perf_counter() - start - first
    return result, dict(seconds=seconds, extra=first - seconds)


def through_cvxpy(name: str, solver: str) -> Iterator[Record]:
    problem = _family(name).in_cvxpy
    try:
        data, chain, inverse = problem.get_problem_data(
            Gordax() if solver == "gordax" else solver, solver_opts={}
        )
    except cp.SolverError:
        yield dict(status="-")
        return
    assert chain is not None
    result, record = _timed(
        lambda: chain.solver.solve_via_data(data, False, False, {}, {}),
        solver == "gordax",
    )
    problem.unpack_results(result, chain, inverse)
    steps = problem.solver_stats.num_iters
    yield record | dict(objective=float(problem.value), steps=steps)  # pyright: ignore


def as_model(name: str, with_gradient: bool) -> Iterator[Record]:
    family = _family(name)
    data = jnp.asarray(family.data, jnp.float32)

    def loss(data: Array) -> tuple[Array, tuple[Array, Array]]:
        result = gx.minimize(family.model, family.variables, data)
        total = sum(jnp.sin(v).sum() for v in jax.tree.leaves(result.variables))
        return jnp.asarray(total), (result.objective, result.solution.steps)

    function = jax.jit(jax.grad(loss, has_aux=True) if with_gradient else loss)
    (_, (objective, steps)), record = _timed(
        lambda: jax.block_until_ready(function(data)), True
    )
    yield record | dict(objective=float(objective), steps=int(steps))


def _number(record: Record, key: str) -> float:
    value = record[key]
    assert isinstance(value, int | float)
    return value


def _cell(record: Record, objective: float) -> str:
    """The seconds, and the objective's error if that is more than the others have."""
    if "seconds" not in record:
        return str(record["status"]).replace("_", " ")
    error = abs(_number(record, "objective") / objective - 1)
    note = "" if error <= _EQUAL_OBJECTIVES else f" (off by {error:.0e})"
    return f"{record['seconds']:.3g}{note}"


def race(names: list[str], peers: list[str], seconds: float) -> None:
    header = ["Family", "Clarabel, s", "gordax from CVXPY, s", "`gx.minimize`, s"]
    header += ["With gradient, s", "Steps, Clarabel and gordax", "First calls add, s"]
    print(table([*header, *(f"{peer}, s" for peer in peers)], []))
    ratios = []
    for name in names:
        clarabel, ours, *others = (
            merged(through_cvxpy, name, solver, seconds=seconds)
            for solver in ("CLARABEL", "gordax", *peers)
        )
        model, gradient = (
            merged(as_model, name, v, seconds=seconds) for v in (False, True)
        )
        objective = _number(ours, "objective")
        cells = [
            name,
            *(_cell(v, objective) for v in (clarabel, ours, model, gradient)),
        ]
        cells.append(f"{clarabel.get('steps', '-')}, {ours['steps']}")
        cells.append(f"{ours['extra']:.1f}, {model['extra']:.1f}")
        print_row([*cells, *(_cell(record, objective) for record in others)])
        if "seconds" in clarabel:
            ratios.append(
                [
                    _number(clarabel, "seconds") / _number(v, "seconds")
                    for v in (ours, model)
                ]
            )
    for route, column in zip(
        ("CVXPY", "gx.minimize"), zip(*ratios, strict=True), strict=False
    ):
        mean = statistics.geometric_mean(column)
        print(
            f"\nFrom {route}: {mean:.2g} times Clarabel's speed in the geometric mean,"
        )
        print(f"and at least {min(column):.2g} times.")


def growth(seconds: float) -> None:
    print(
        "\n" + table(["Horizon of control", "With gradient, s", "Steps", "Peak MB"], [])
    )
    for horizon in _HORIZONS:
        record = merged(as_model, str(horizon), True, seconds=seconds)
        print_row(
            [
                horizon,
                f"{record['seconds']:.3g}",
                str(record["steps"]),
                f"{record['megabytes']:.0f}",
            ]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=[*FAMILIES])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument(
        "--seconds", type=float, default=30, help="the limit for each process"
    )
    options = parser.parse_args()
    print(machine())
    installed = [peer for peer in options.peers if peer in cp.installed_solvers()]
    race(options.families, installed, options.seconds)
    growth(options.seconds)
