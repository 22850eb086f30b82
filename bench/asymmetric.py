"""Tables 1 and 2 of Nesterov (2008), beside the printed figures.

    python -m bench.asymmetric [--sizes 30 60] [--rule straight]

Each figure is the median of three problems, or from one at the largest size.

The paper stops on the largest entry of the residuals and the gap. That is laxer than the
test of `gordax.solve`, so this takes the solvers' steps itself.
"""

import argparse
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

import gordax as gx
from gordax.presolve import presolve
from gordax.request import checked_request

from .paper_problems import CONES, paper_problem
from .timing import table

TABLE_1 = {
    30: (53, 44, 59, 62, 57),
    60: (62, 55, 74, 76, 71),
    120: (70, 62, 79, 79, 68),
    300: (86, 78, 93, 92, 76),
    960: (98, 90, 107, 107, 102),
}
TABLE_2 = {30: (10, 39), 60: (12, 72), 120: (13, 140), 300: (16, 310), 960: (18, 960)}


@eqx.filter_jit
def _start(problem: gx.Problem, solver: gx.Solver) -> tuple:
    settings = checked_request(problem, solver, None, False).settings
    task = solver.complete(presolve(problem, None, None, settings))
    fixed = solver.prepare(task)
    return task, fixed, solver.init(task, fixed)


@eqx.filter_jit
def _step(solver: gx.Solver, task: object, fixed: object, state: object) -> tuple:
    state = solver.step(task, fixed, state)
    return state, task.scale.to_user(
        getattr(state.iterate, "w", state.iterate).projected()
    )


def _run(problem: gx.Problem, solver: gx.Solver) -> Iterator[tuple[float, object]]:
    """The paper's error after each step, and the iterate, from step zero."""
    task, fixed, state = _start(problem, solver)
    c, A, b = map(np.asarray, (problem.c, problem.A, problem.b))
    yield np.inf, state.iterate
    for _ in range(solver.step_limit(problem)):
        state, point = _step(solver, task, fixed, state)
        x, y, z = map(np.asarray, (point.s, point.y, point.z))
        yield (
            np.abs(np.r_[A @ x - b, c + y @ A - z, c @ x + b @ y]).max(),
            state.iterate,
        )
    raise RuntimeError("The run did not reach the accuracy.")


def _until(accuracy: float, problem: gx.Problem, solver: gx.Solver) -> list:
    """The iterates before the first that has this accuracy: one for each step taken."""
    run = itertools.takewhile(lambda row: not row[0] <= accuracy, _run(problem, solver))
    return [iterate for _, iterate in run]


def _table_1(n: int, instances: int, rule: str) -> list:
    row = [n]
    for cone, printed in zip(CONES.values(), TABLE_1[n], strict=True):
        problems = (paper_problem(n, seed, cone) for seed in range(instances))
        steps = [
            len(_until(1e-6, problem, gx.AsymmetricPath(rule=rule, finish=False)))
            for problem in problems
        ]
        row.append(f"{np.median(steps):.0f} ({printed})")
    jax.clear_caches()
    return row


def _table_2(n: int, instances: int) -> list:
    solver = gx.QuadraticPotential(rule="exact", finish=False)
    rows = []
    for seed in range(instances):
        rough = _until(1e-4, paper_problem(n, seed), solver)
        fine = _until(1e-6, paper_problem(n, seed), solver)
        # Every iterate has the same residual norm, so only the barriers change.
        first, last = (
            -np.log(np.r_[w.point.s, w.point.z, w.tau]).sum()
            for w in (rough[0], rough[-1])
        )
        rows.append((len(rough), len(fine), (first - last) / (len(rough) - 1)))
    rough, fine, gain = np.median(rows, axis=0)
    steps, printed = TABLE_2[n]
    return [n, f"{rough:.0f} ({steps})", f"{fine:.0f}", f"{gain:.0f} ({printed})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=TABLE_1, choices=TABLE_1
    )
    parser.add_argument("--rule", default="corrected", help="that of AsymmetricPath")
    options = parser.parse_args()
    counts = {n: 3 if n < 960 else 1 for n in options.sizes}
    jax.config.update("jax_enable_x64", True)
    header = ["n", "steps to 1e-4", "steps to 1e-6", "decrease a step"]
    print(
        table(header, itertools.starmap(_table_2, counts.items())),
        end="\n\n",
        flush=True,
    )
    rows = (_table_1(n, count, options.rule) for n, count in counts.items())
    print(table(["n", *CONES], rows))


if __name__ == "__main__":
    main()
