"""gordax as a solver that CVXPY can call."""

import inspect
import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import jax.experimental
import numpy as np
import scipy.sparse
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D, PowConeND
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

import gordax as gx

from .conic import cones_of, stays_sparse

_OPTIONS = sorted({*inspect.signature(gx.solve).parameters} - {"problem", "throw"})

# A stalled run counts as a solution of reduced accuracy up to this relative error.
_INACCURATE = 1e-4

# Before JAX 0.8 the context manager was experimental.
_enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # pyright: ignore


class _Run(NamedTuple):
    solution: gx.Solution
    status: str
    setup_time: float
    solve_time: float


class Gordax(ConicSolver):
    """A CVXPY solver: `problem.solve(solver=Gordax())`.

    It works in float64, whatever JAX's setting. Keep the instance for later solves of
    the same problem, since CVXPY discards its compilation and the warm start with it.
    `problem.solver_stats.extra_stats` is the `gordax.Solution`.

    Args:
        solver: The method; `gordax.PredictorCorrector()` by default.
        options: Arguments of `gordax.solve`, such as `gap`, `rtol` and `max_steps`.
            Keywords of `problem.solve` override them.
    """

    SUPPORTED_CONSTRAINTS = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        SvecPSD,
        ExpCone,
        PowCone3D,
        PowConeND,
    ]
    EXP_CONE_ORDER = [0, 1, 2]  # pyright: ignore
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, solver: Any = None, **options: Any):
        super().__init__()
        self.options = _checked({"solver": solver, **options})

    def name(self) -> str:  # pyright: ignore
        return "GORDAX"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:  # pyright: ignore
        return (
            "@misc{gordax,\n"
            "  title = {gordax: a differentiable interior-point solver in JAX}\n}"
        )

    def solve_via_data(  # pyright: ignore
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> _Run:
        given = {k: v for k, v in (solver_opts or {}).items() if k != "use_quad_obj"}
        cache = {} if solver_cache is None else solver_cache
        with _enable_x64(True):
            start = time.perf_counter()
            problem = _problem(data)
            options: dict[str, Any] = {"verbose": bool(verbose)}
            # A problem that is not DPP may change its sizes with its parameters.
            sizes = (*data[keys.A].shape, data[self.DIMS].zero)
            last_sizes, last = cache.pop(self.name(), (None, None))
            if warm_start and last_sizes == sizes:
                options["init"] = last
            options |= self.options | _checked(given)
            built = time.perf_counter()
            solution = jax.block_until_ready(gx.solve(problem, throw=False, **options))
            finish = time.perf_counter()
            status = _status(solution, data)
            solution = jax.device_get(solution)
        if status == keys.OPTIMAL:
            cache[self.name()] = sizes, solution
        return _Run(solution, status, built - start, finish - built)

    def invert(self, solution: _Run, inverse_data: Any) -> CvxpySolution:
        run, point = solution, solution.solution
        statistics = {
            keys.SETUP_TIME: run.setup_time,
            keys.SOLVE_TIME: run.solve_time,
            keys.NUM_ITERS: int(point.steps),
            keys.EXTRA_STATS: point,
        }
        if run.status not in (*keys.SOLUTION_PRESENT, keys.INFEASIBLE):
            return failure_solution(run.status, statistics)
        duals = self.split_duals(np.concatenate([point.y, point.z]), inverse_data)
        if run.status == keys.INFEASIBLE:
            return failure_solution(run.status, statistics, duals)
        value = float(point.objective) + inverse_data[keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(point.x)}
        return CvxpySolution(run.status, value, primal, duals, statistics)

    def split_duals(self, duals: np.ndarray, inverse_data: Any) -> dict[int, Any]:
        """The part of `(y, z)` that belongs to each of the conic constraints."""
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(duals, utilities.extract_dual_value, rows)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    for name in options:
        if name not in _OPTIONS:
            raise ValueError(
                f"Gordax has no option {name}, only {', '.join(_OPTIONS)}."
            )
    return options


def _problem(data: dict[str, Any]) -> gx.Problem:
    def matrix(value: Any) -> Any:
        return value if stays_sparse(value.shape, value.nnz) else value.toarray()

    dims = data[ConicSolver.DIMS]
    rows, side, p = scipy.sparse.csr_array(data[keys.A]), data[keys.B], dims.zero
    return gx.Problem(
        np.asarray(data[keys.C], float),
        P=matrix(data[keys.P]) if keys.P in data else None,
        A=matrix(rows[:p]),
        b=side[:p],
        G=matrix(rows[p:]),
        h=side[p:],
        cones=cones_of(dims, dims.nonneg),
    )


def _status(solution: gx.Solution, data: dict[str, Any]) -> str:
    if solution.status == gx.Status.inaccurate:
        side = np.abs(data[keys.B])
        errors = (
            solution.primal_residual / (1 + np.max(side[side < 1e20], initial=0)),
            solution.dual_residual / (1 + np.max(np.abs(data[keys.C]))),
            solution.gap / (1 + abs(solution.objective)),
        )
        close = all(error <= _INACCURATE for error in errors)
        return keys.OPTIMAL_INACCURATE if close else keys.SOLVER_ERROR
    statuses = (
        (gx.Status.optimal, keys.OPTIMAL),
        (gx.Status.infeasible, keys.INFEASIBLE),
        (gx.Status.unbounded, keys.UNBOUNDED),
        (gx.Status.no_interior, keys.OPTIMAL_INACCURATE),
        (gx.Status.max_steps, keys.USER_LIMIT),
    )
    found = (name for status, name in statuses if solution.status == status)
    return next(found, keys.SOLVER_ERROR)
