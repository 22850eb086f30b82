"""A result in plain values, with `None` for any that is not finite or has no meaning."""

import math
from typing import NotRequired, TypedDict

import numpy as np
from jaxtyping import ArrayLike, Float

import gordax as gx

from ..model.status import status_message, status_names
from .watch import Run

Values = list[float | None]

PROVEN = ("optimal", "infeasible", "unbounded")
_MESSAGES = dict(
    optimal="The problem was solved.",
    infeasible="No point satisfies the constraints. The duals are a Farkas certificate.",
    unbounded="The objective improves without limit along the ray in x.",
    no_interior="No strictly feasible pair exists, so this is the solution to tolerance.",
    inaccurate="The solver stalled, and this is its best point. Try a larger --rtol.",
    max_steps="The step limit was reached, and this is the best point. Raise --max-steps.",
    time_limit="The time limit was reached, and this is the best point so far.",
    interrupt="The solve was interrupted, and this is the best point so far.",
    abandoned="The solve was interrupted before it could give a point.",
)


class Stages(TypedDict):
    """Who took the steps, if the solver was not the default one."""

    start: int
    method: int
    finish: int
    method_status: str


class Labels(TypedDict):
    problem: str
    columns: list[str]
    equalities: list[str]
    inequalities: list[str]


class Result(TypedDict):
    """What `--json` prints. An abandoned solve has `None` for each vector."""

    status: str
    message: str
    stopped_by: str | None
    steps: int | None
    stages: Stages | None
    seconds: float
    compile_seconds: float
    objective: float | None
    gap: float | None
    primal_residual: float | None
    dual_residual: float | None
    x: Values | None
    y: Values | None
    z: Values | None
    s: Values | None
    z_lb: Values | None
    z_ub: Values | None
    names: Labels
    explanation: NotRequired[str]


def result_of(problem: gx.Problem, run: Run) -> Result:
    solution = run.solution
    status = "max_steps" if solution is None else str(status_names(solution.status))
    stopped_by = run.stopped_by if status == "max_steps" else None
    reason = "abandoned" if solution is None else stopped_by or status

    def scalar(name: str) -> float | None:
        if solution is None or status in ("infeasible", "unbounded"):
            return None
        return _finite(float(getattr(solution, name)))

    def vector(name: str) -> Values | None:
        return None if solution is None else _values(getattr(solution, name))

    return Result(
        status=status,
        message=_MESSAGES.get(reason) or status_message(status),
        stopped_by=stopped_by,
        steps=None if solution is None else int(solution.steps),
        stages=None if solution is None else _stages(solution.stats),
        seconds=run.seconds,
        compile_seconds=run.compile_seconds,
        objective=scalar("objective"),
        gap=scalar("gap"),
        primal_residual=scalar("primal_residual"),
        dual_residual=scalar("dual_residual"),
        x=vector("x"),
        y=vector("y"),
        z=vector("z"),
        s=vector("s"),
        z_lb=vector("z_lb"),
        z_ub=vector("z_ub"),
        names=_labels(problem),
    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _values(vector: Float[ArrayLike, " size"]) -> Values:
    return [_finite(value) for value in np.asarray(vector, float).tolist()]


def _stages(stats: gx.Stats | None) -> Stages | None:
    if stats is None:
        return None
    return Stages(
        start=int(stats.start_steps),
        method=int(stats.method_steps),
        finish=int(stats.finish_steps),
        method_status=str(status_names(stats.method_status)),
    )


def _labels(problem: gx.Problem) -> Labels:
    """The file's names, or else numbers."""
    names = problem.names or gx.Names()
    sizes = problem._sizes()
    return Labels(
        problem=names.problem,
        columns=list(names.columns) or _numbered("x", sizes["x"]),
        equalities=list(names.equalities) or _numbered("A", sizes["y"]),
        inequalities=list(names.inequalities) or _numbered("G", sizes["z"]),
    )


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{k}" for k in range(count)]
