"""gordax as a solver that CVXPY can call."""

import inspect
import time
from typing import NamedTuple, cast

import cvxpy.settings as keys
import equinox as eqx
import jax
import numpy as np
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D, PowConeND
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.solver_inverse_data import SolverInverseData
from cvxpy.utilities.psd_utils import TriangleKind

import gordax as gx

from ..backend.platforms import float64_device
from ..backend.precision import enable_x64
from ..model.explanation import Evidence, failure_message
from ..model.problem import INFINITY
from ..model.snapshot import Vector
from .clock import watching
from .conic import cold_start
from .form import ConicForm
from .options import STEP_LIMITS, Callback, Option, Options
from .reduction import Reduction

_OPTIONS = {*inspect.signature(gx.solve).parameters, "time_limit"} - {
    "problem",
    "throw",
}
_SYNONYMS = {**dict.fromkeys(STEP_LIMITS, "max_steps"), "time_limit_secs": "time_limit"}

_INACCURATE = 1e-4
"""A stalled run counts as a solution of reduced accuracy up to this relative error."""
_STATUSES = {
    "optimal": keys.OPTIMAL,
    "no_interior": keys.OPTIMAL_INACCURATE,
    "infeasible": keys.INFEASIBLE,
    "unbounded": keys.UNBOUNDED,
    "max_steps": keys.USER_LIMIT,
}


_Memory = tuple[ConicForm, gx.Solution | None]
"""What a solve leaves for the next: its form, and its solution if that was optimal."""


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

    def __init__(self, solver: gx.Solver | None = None, **options: Option):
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

    def cite(self, data: dict) -> str:  # pyright: ignore
        title = "gordax: a differentiable interior-point solver in JAX"
        return "@misc{gordax,\n  title = {" + title + "}\n}"

    def solve_via_data(  # pyright: ignore
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: Options | None,
        solver_cache: dict[str, _Memory] | None = None,
    ) -> _Run:
        overrides = {
            k: v for k, v in (solver_opts or {}).items() if k != "use_quad_obj"
        }
        options = {"verbose": bool(verbose), **self.options, **_checked(overrides)}
        cache = {} if solver_cache is None else solver_cache
        form = ConicForm.of(data)
        last_form, last = cache.pop(self.name(), (form, None))
        form = form.after(last_form)
        with enable_x64(True), jax.default_device(float64_device()):
            run = _run(form, options, last if warm_start else None)
        if run.status in keys.SOLUTION_PRESENT and form.dims.psd:
            run = run._replace(solution=form.without_drift(run.solution))
        cache[self.name()] = form, run.solution if run.status == keys.OPTIMAL else None
        return run

    def invert(self, solution: _Run, inverse_data: SolverInverseData) -> CvxpySolution:
        run = solution
        point = solution.solution
        if run.status == keys.SOLVER_ERROR:
            raise SolverError(f"Solver '{self.name()}' failed. {run.cause}")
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

    def split_duals(
        self, duals: Vector, inverse_data: SolverInverseData
    ) -> dict[int, Vector | float]:
        """The part of `(y, z)` that belongs to each of the conic constraints."""
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(duals, utilities.extract_dual_value, rows)


def _checked(options: Options) -> Options:
    """The options, each by the name that `gordax.solve` has for it."""
    spellings: dict[str, str] = {}
    for spelling in options:
        name = _SYNONYMS.get(spelling, spelling)
        if name not in _OPTIONS:
            known = ", ".join(sorted({*_OPTIONS, *_SYNONYMS}))
            raise ValueError(f"Gordax has no option {spelling}, only {known}.")
        first = spellings.setdefault(name, spelling)
        if first != spelling and options[first] != options[spelling]:
            raise ValueError(f"{first} and {spelling} are one option, but differ.")
    return {name: options[spelling] for name, spelling in spellings.items()}


def _run(form: ConicForm, options: Options, last: gx.Solution | None) -> _Run:
    """Solve, from the `last` solution if there is one."""
    limit = options.pop("time_limit", None)
    users_callback = cast(Callback | None, options.pop("callback", None))
    with watching(limit, users_callback) as callback:
        start = time.perf_counter()
        reduction = Reduction(form)
        problem = reduction.problem()
        # Only a problem with DPP parameters comes back with new data of these sizes.
        init = options.pop("init", last if form.has_parameters else None)
        if init is not None:
            options["init"] = reduction.guess(init)  # pyright: ignore[reportArgumentType]
        elif form.has_parameters:
            options["init"] = cold_start(problem)
        built = time.perf_counter()
        solution = gx.solve(problem, throw=False, callback=callback, **options)  # pyright: ignore[reportArgumentType]
        solution = reduction.restored(jax.device_get(solution))
        finish = time.perf_counter()
    status = _status(solution, form)
    cause = ""
    if status == keys.SOLVER_ERROR:
        cause = failure_message(solution.status, Evidence(problem))
    return _Run(solution, status, cause, built - start, finish - built)


def _status(solution: gx.Solution, form: ConicForm) -> str:
    if solution.status == gx.Status.inaccurate:
        side = np.abs(form.b)
        primal = solution.primal_residual / (
            1 + np.max(side[side < INFINITY], initial=0)
        )
        dual = solution.dual_residual / (1 + np.max(np.abs(form.c)))
        errors = primal, dual, solution.gap / (1 + abs(solution.objective))
        close = all(error <= _INACCURATE for error in errors)
        return keys.OPTIMAL_INACCURATE if close else keys.SOLVER_ERROR
    return _STATUSES.get(str(gx.status_name(solution.status)), keys.SOLVER_ERROR)
