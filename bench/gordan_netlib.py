"""`GordanNewton` alone on Netlib, sorted by whether a file has an interior.

    python -m bench.gordan_netlib DATA [--gap 1e-4] [--seconds 120]

DATA is the folder of `bench.public_sets`. HiGHS judges the interior. The gap is a share of
the optimal value; with one, the right status for a file with no interior is `no_interior`.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import gordax as gx
from gordax.io.model import Model

from .public_score import Instance, instances


def _always_zero(equations: sp.sparray, rows: sp.sparray, seconds: float) -> int | None:
    """How many of `rows @ v ≥ 0` vanish wherever `equations @ v = 0` and `v[-1] ≥ 1`.

    The set is a cone, so every other row can be made 1 or more at once.
    """
    m, n = rows.shape
    result = scipy.optimize.linprog(
        np.r_[np.zeros(n), -np.ones(m)],
        sp.hstack([-rows, sp.eye_array(m)]),
        np.zeros(m),
        sp.hstack([equations, sp.csr_array((equations.shape[0], m))]),
        np.zeros(equations.shape[0]),
        [(None, None)] * (n - 1) + [(1, None)] + [(0, 1)] * m,
        options=dict(time_limit=seconds),
    )
    return int(np.sum(result.x[n:] < 1 / 2)) if result.success else None


def tight_rows(problem: gx.Problem, seconds: float) -> tuple[int | None, int | None]:
    """The numbers of slacks, and of duals, that are zero at every feasible point."""
    model = Model.of(problem)
    identity = sp.eye_array(len(model.c), format="csr")
    fixed = model.lb == model.ub
    low = np.isfinite(model.lb) & ~fixed
    high = np.isfinite(model.ub) & ~fixed
    A = sp.vstack([model.A, identity[fixed]])
    b = np.r_[model.b, model.lb[fixed]]
    G = sp.vstack([model.G, -identity[low], identity[high]])
    h = np.r_[model.h, -model.lb[low], model.ub[high]]
    primal = sp.hstack([A, -b[:, None]]), sp.hstack([-G, h[:, None]])
    dual = sp.hstack([G.T, A.T, model.c[:, None]])
    duals = sp.eye_array(len(h), dual.shape[1])
    return _always_zero(*primal, seconds), _always_zero(dual, duals, seconds)


def solved(
    file: Instance, problem: gx.Problem, gap: float | None, seconds: float
) -> str:
    """The status, the steps and the objective's relative error."""
    assert file.objective is not None
    size = max(1, abs(file.objective))
    end = time.perf_counter() + seconds
    solution = gx.solve(
        problem,
        gx.GordanNewton(finish=False),
        gap=None if gap is None else gap * size,
        throw=False,
        callback=lambda *_: time.perf_counter() > end,
    )
    error = abs(solution.objective - file.objective) / size
    return f"{gx.status_name(solution.status):12}{solution.steps:5d}  {error:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--gap", type=float)
    parser.add_argument("--seconds", type=float, default=120)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'file':10}{'zero slacks, duals':20}{'status':12}steps  error")
    for file in instances(options.data, "netlib"):
        problem = gx.read(file.path, relax=True)
        tight = str(tight_rows(problem, options.seconds))
        result = solved(file, problem, options.gap, options.seconds)
        print(f"{file.name:10}{tight:20}{result}", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
