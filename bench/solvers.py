"""Every solver, with no finish, on the same problems: steps, and milliseconds once compiled.

python -m bench.solvers [--cone exponential]
"""

import argparse
import dataclasses
import functools

import jax
import numpy as np

import gordax as gx

from .timing import machine, measure, table

SOLVERS = {
    "PredictorCorrector()": gx.PredictorCorrector(),
    "DomainDriven()": gx.DomainDriven(),
    "GordanNewton()": gx.GordanNewton(),
    "GordanPath()": gx.GordanPath(),
    "PotentialReduction()": gx.PotentialReduction(),
    "QuadraticPotential()": gx.QuadraticPotential(),
    'AsymmetricPath(rule="straight")': gx.AsymmetricPath(rule="straight"),
    "BarrierMethod()": gx.BarrierMethod(),
    'BarrierMethod(rule="long")': gx.BarrierMethod(rule="long"),
}
CONES = {"orthant": [gx.Nonnegative(60)], "exponential": [gx.Exponential()] * 20}


def bounded_problem(
    cones: list[gx.Cone], seed: int, n: int = 40, p: int = 10
) -> gx.Problem:
    """Random rows in a box, with the origin strictly feasible."""
    rng = np.random.default_rng(seed)
    h = np.concatenate([cone.interior_point() for cone in cones])
    A = rng.normal(size=(p, n))
    G = rng.normal(size=(h.size, n))
    c = rng.normal(size=n)
    b = np.zeros(p)
    return gx.Problem(c, A=A, b=b, G=G, h=h, cones=cones, lb=-1.0, ub=1.0)


def _row(name: str, problems: list[gx.Problem], optima: list[float]) -> list:
    solver = SOLVERS[name]
    if isinstance(solver, gx.Method):
        solver = dataclasses.replace(solver, finish=False)
    runs = [
        measure(
            functools.partial(gx.solve, problem, solver, throw=False),
            budget=0.05,
        )
        for problem in problems
    ]
    steps, seconds = np.median(
        [(int(run.result.steps), run.median) for run in runs], axis=0
    )
    error = np.abs(np.divide([float(run.result.objective) for run in runs], optima) - 1)
    failed = sum(bool(run.result.status != gx.Status.optimal) for run in runs)
    label = f"`{name}`" + f", {failed} failed" * (failed > 0)
    first = runs[0].first
    return [
        label,
        f"{steps:.0f}",
        f"{1e3 * seconds:.1f}",
        f"{first:.0f}",
        f"{error.max():.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cone", choices=CONES, default="orthant")
    cones = CONES[parser.parse_args().cone]
    jax.config.update("jax_enable_x64", True)
    problems = [bounded_problem(cones, seed) for seed in range(5)]
    optima = [float(gx.solve(p, rtol=1e-10, throw=False).objective) for p in problems]
    jax.clear_caches()
    rows = [_row(name, problems, optima) for name in SOLVERS]
    header = ["solver", "steps", "ms", "first call, s", "error"]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
