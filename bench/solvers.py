"""Every solver on the same problems: steps, and milliseconds once compiled.

python -m bench.solvers
"""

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
    "AsymmetricPath()": gx.AsymmetricPath(),
    "BarrierMethod()": gx.BarrierMethod(),
    'BarrierMethod(rule="long")': gx.BarrierMethod(rule="long"),
}


def bounded_problem(cones: list[gx.Cone], n: int = 40, p: int = 10) -> gx.Problem:
    """Random rows in a box, with the origin strictly feasible."""
    rng = np.random.default_rng(0)
    h = np.concatenate([cone.interior_point() for cone in cones])
    A, G = rng.normal(size=(p, n)), rng.normal(size=(h.size, n))
    c, b = rng.normal(size=n), np.zeros(p)
    return gx.Problem(c, A=A, b=b, G=G, h=h, cones=cones, lb=-1.0, ub=1.0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problems = {
        "LP": bounded_problem([gx.Nonnegative(60)]),
        "exponential": bounded_problem([gx.Exponential()] * 20),
    }
    rows = {name: [f"`{name}`"] for name in SOLVERS}
    for problem in problems.values():
        optimum = gx.solve(problem, rtol=1e-11).objective
        for name, solver in SOLVERS.items():
            timing = measure(functools.partial(gx.solve, problem, solver), budget=0.2)
            error = abs(timing.result.objective / optimum - 1)
            rows[name] += [
                timing.result.steps,
                f"{1e3 * timing.best:.1f}",
                f"{error:.0e}",
            ]
    header = [text for name in problems for text in (f"{name}: steps", "ms", "error")]
    print(machine(), table(["solver", *header], rows.values()), sep="\n\n")


if __name__ == "__main__":
    main()
