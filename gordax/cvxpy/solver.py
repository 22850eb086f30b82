"""gordax as a solver that CVXPY can call."""

import contextlib
import dataclasses
import inspect
import math
import numbers
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy.settings as keys
import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D, PowConeND
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

import gordax as gx

from ..backend.platforms import float64_device
from ..backend.precision import enable_x64
from ..model.explanation import Evidence, failure_message
from .conic import cold_start, cones_of, free_directions, stays_sparse
from .options import STEP_LIMITS

_Callback = Callable[[int, gx.Progress], Any]
_OPTIONS = {*inspect.signature(gx.solve).parameters, "time_limit"}
_OPTIONS -= {"problem", "throw"}
_SYNONYMS = dict.fromkeys(STEP_LIMITS, "max_steps") | {"time_limit_secs": "time_limit"}

# A stalled run counts as a solution of reduced accuracy up to this relative error.
_INACCURATE = 1e-4
_STATUSES = dict(optimal=keys.OPTIMAL, no_interior=keys.OPTIMAL_INACCURATE)
_STATUSES |= dict(infeasible=keys.INFEASIBLE, unbounded=keys.UNBOUNDED)
_STATUSES |= dict(max_steps=keys.USER_LIMIT)


class _Run(NamedTuple):
    solution: gx.Solution
    status: str
    cause: str
    """Why the status is `SOLVER_ERROR`, if it is."""
    setup_time: float
    solve_time: float


class Gordax(ConicSolver):
    """A CVXPY solver: `problem.solve(solver=Gordax())`.

    It works in float64, whatever JAX's setting. New values of the parameters compile
    nothing, and start from the last solution.
    `problem.solver_stats.extra_stats` is the `gordax.Solution`.

    Args:
        solver: The method; `gordax.PredictorCorrector()` by default.
        options: Arguments of `gordax.solve`, such as `gap`, `rtol` and `max_steps`
            (or `max_iter`, or `max_iters`); and `time_limit`, in seconds after
            compilation. Keywords of `problem.solve` override them.
    """

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]
    SUPPORTED_CONSTRAINTS += [ExpCone, PowCone3D, PowConeND]
    EXP_CONE_ORDER = [0, 1, 2]  # pyright: ignore
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, solver: Any = None, **options: Any):
        super().__init__()
        self.options = _checked({"solver": solver, **options})

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compilation, and the warm start, while its solver is equal."""
        if not isinstance(other, Gordax) or type(other) is not type(self):
            return False
        return other is self or bool(eqx.tree_equal(self.options, other.options))

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:  # pyright: ignore
        return "GORDAX"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:  # pyright: ignore
        title = "gordax: a differentiable interior-point solver in JAX"
        return "@misc{gordax,\n  title = {" + title + "}\n}"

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
        options = {"verbose": bool(verbose)} | self.options | _checked(given)
        limit = options.pop("time_limit", None)
        callback = options.pop("callback", None)
        with (
            enable_x64(True),
            jax.default_device(float64_device()),
            _watching(limit, callback) as watch,  # pyright: ignore
        ):
            start = time.perf_counter()
            problem = _problem(data)
            # Only a problem with DPP parameters comes back with new data of these sizes.
            last = cache.pop(self.name(), None)
            if getattr(data.get(keys.PARAM_PROB), "parameters", None):
                warm = warm_start and last is not None
                options.setdefault("init", last if warm else cold_start(problem))
            built = time.perf_counter()
            solution = gx.solve(problem, throw=False, callback=watch, **options)  # pyright: ignore
            solution = jax.device_get(solution)
            finish = time.perf_counter()
            status = _status(solution, data)
            cause = ""
            if status == keys.SOLVER_ERROR:
                cause = failure_message(solution.status, Evidence(problem))
        if status in keys.SOLUTION_PRESENT and data[self.DIMS].psd:
            free = free_directions(*(data[k] for k in (keys.A, keys.P) if k in data))
            drift = free.T @ (free @ solution.x)
            solution = dataclasses.replace(solution, x=solution.x - drift)
        if status == keys.OPTIMAL:
            cache[self.name()] = solution
        return _Run(solution, status, cause, built - start, finish - built)

    def invert(self, solution: _Run, inverse_data: Any) -> CvxpySolution:
        run = solution
        point = solution.solution
        if run.status == keys.SOLVER_ERROR:
            raise SolverError(f"Solver '{self.name()}' failed. {run.cause}")
        times = {keys.SETUP_TIME: run.setup_time, keys.SOLVE_TIME: run.solve_time}
        statistics = times | {keys.NUM_ITERS: int(point.steps), keys.EXTRA_STATS: point}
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
    """The options by their own names."""
    spelt: dict[str, str] = {}
    for name in options:
        own = _SYNONYMS.get(name, name)
        if own not in _OPTIONS:
            known = ", ".join(sorted({*_OPTIONS, *_SYNONYMS}))
            raise ValueError(f"Gordax has no option {name}, only {known}.")
        first = spelt.setdefault(own, name)
        if first != name and options[first] != options[name]:
            raise ValueError(f"{first} and {name} are one option, but differ.")
    return {own: options[name] for own, name in spelt.items()}


def _matrix(value: Any) -> Any:
    """Dense, or else padded with zeros, so that a few more entries compile nothing."""
    if not stays_sparse(value.shape, value.nnz):
        return value.toarray()
    value = scipy.sparse.coo_array(value)
    padding = (0, -value.nnz % 2 ** max(value.nnz.bit_length() - 4, 0))
    places = tuple(np.pad(index, padding, "edge") for index in (value.row, value.col))
    return scipy.sparse.coo_array((np.pad(value.data, padding), places), value.shape)


def _problem(data: dict[str, Any]) -> gx.Problem:
    dims = data[ConicSolver.DIMS]
    rows = scipy.sparse.csr_array(data[keys.A])
    side = data[keys.B]
    p = dims.zero
    c = np.asarray(data[keys.C], float)
    cones = cones_of(dims, dims.nonneg)
    P = _matrix(data[keys.P]) if keys.P in data else None
    A = _matrix(rows[:p])
    G = _matrix(rows[p:])
    return gx.Problem(c, P=P, A=A, b=side[:p], G=G, h=side[p:], cones=cones)


def _status(solution: gx.Solution, data: dict[str, Any]) -> str:
    if solution.status == gx.Status.inaccurate:
        side = np.abs(data[keys.B])
        primal = solution.primal_residual / (1 + np.max(side[side < 1e20], initial=0))
        dual = solution.dual_residual / (1 + np.max(np.abs(data[keys.C])))
        errors = primal, dual, solution.gap / (1 + abs(solution.objective))
        close = all(error <= _INACCURATE for error in errors)
        return keys.OPTIMAL_INACCURATE if close else keys.SOLVER_ERROR
    return _STATUSES.get(str(gx.status_name(solution.status)), keys.SOLVER_ERROR)


class _Clock:
    """A time limit. It starts at a run's first point, so compilation does not count."""

    limit: float = math.inf
    callback: _Callback | None = None
    start: float | None = None

    def __call__(self, step: int, progress: gx.Progress) -> bool:
        if self.start is None:
            self.start = time.perf_counter()
        stop = self.callback is not None and self.callback(step, progress)
        return bool(stop) or time.perf_counter() - self.start >= self.limit


# A new callback is a new compilation, so clocks are used again. Threads get one each.
_IDLE: list[_Clock] = []


@contextlib.contextmanager
def _watching(limit: Any, callback: _Callback | None) -> Iterator[_Callback | None]:
    """One callback for a limit in seconds and the user's own, if there is either."""
    limit = math.inf if limit is None else limit
    if not isinstance(limit, numbers.Real) or not float(limit) >= 0:
        raise ValueError(f"time_limit must be a number from 0 up, but is {limit!r}.")
    if limit == math.inf and callback is None:
        yield None
        return
    try:
        clock = _IDLE.pop()
    except IndexError:
        clock = _Clock()
    clock.limit = float(limit)
    clock.callback = callback
    clock.start = None
    try:
        yield clock
    finally:
        clock.callback = None
        _IDLE.append(clock)
