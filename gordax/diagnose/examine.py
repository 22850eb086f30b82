"""`diagnose`: pick the problem, and run each examination."""

import itertools
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

from ..batch import solve_batch
from ..domain import DomainProblem
from ..model.invalid import invalid_cones, invalid_data, not_finite, suspects
from ..model.problem import Names, Problem
from ..model.snapshot import Snapshot
from ..model.soft import with_slacks
from ..model.solution import Solution, status_counts, status_name
from ..trees import is_traced
from . import directions, sizes
from .constraints import Constraints, label, statement
from .margins import Chosen, Margins
from .programs import Programs, Undecided, without_noise
from .report import Report

Found = TypeVar("Found")

_MOST_GROUPS = 50
_PROMINENT = 1e-3
"""The share of its largest entry from which an entry of a certificate is shown."""


def diagnose(
    problem: Problem | DomainProblem, solution: Solution | None = None
) -> Report:
    """A report to print, on why a problem fails or is fragile. Call it outside `jit`.

    It gives, in the problem's own rows and variables: invalid data, the ranges of the data
    and what they mean for the float type, dependent equalities, a small set of constraints
    that conflict, those that are tight at every feasible point, directions that nothing
    determines, and what to try.

    Args:
        problem: One problem, or a batch as for `solve_batch`. Of a batch, the report is
            on the first member that fails.
        solution: Its solution, from `throw=False` or a `SolveError`. The report then
            explains that status. Without it, a batch is solved first.
    """
    if not isinstance(problem, Problem | DomainProblem):
        raise ValueError(
            f"problem must be a gordax.Problem or DomainProblem, but is {type(problem)}."
        )
    if not isinstance(solution, Solution | None):
        kind = type(solution)
        raise ValueError(f"solution must be a gordax.Solution, but is {kind}.")
    if is_traced(problem, solution):
        raise ValueError(
            "diagnose needs values, so call it outside jit, vmap and grad. Return the "
            "problem and its solution from the traced function."
        )
    conic = problem if isinstance(problem, Problem) else problem._conic()
    member, solution, batch = _one_member(problem, conic, solution)
    stated = Snapshot.of(jax.device_get(problem), member)
    status = None if solution is None else status_name(solution.status)
    report = Report(stated, status, batch, ranges=list(sizes.ranges(stated)))
    report.invalid = list(not_finite(stated))
    if status in (None, "invalid_input"):
        report.invalid = invalid_data(stated) or invalid_cones(stated)
    if status == "invalid_input" and not report.invalid:
        report.invalid = [suspects(stated)]
    if report.invalid:
        return report
    if "penalty" in stated.fields:
        fields, names = with_slacks(stated.fields, stated.names)
        _examine(report, stated._replace(fields=fields, names=names), None)
    elif isinstance(problem, Problem):
        _examine(report, stated, solution)
    else:
        hulls = Snapshot.of(jax.device_get(conic), member)
        _examine(report, hulls._replace(names=_domain_names(problem, hulls)), None)
    return report


def _one_member(
    problem: Problem | DomainProblem, conic: Problem, solution: Solution | None
) -> tuple[int, Solution | None, str]:
    """The member to examine, its solution, and a sentence on the batch if there is one."""
    batch = conic._batch()
    if solution is None and batch:
        solution = solve_batch(problem, throw=False)
    if solution is None:
        return 0, None, ""
    solution = jax.device_get(solution)
    names = np.asarray(status_name(solution.status))  # pyright: ignore
    lead = batch or names.shape[:1]
    for name, size in problem._sizes().items():
        if (shape := np.shape(getattr(solution, name))) != (*lead, size):
            raise ValueError(
                f"solution.{name} has shape {shape}, but the problem needs {(*lead, size)}."
            )
    if not lead:
        return 0, solution, ""
    if names.size == 0:
        raise ValueError("The batch is empty, so there is nothing to diagnose.")
    member = int(np.argmax(names != "optimal"))
    which = "the first" if names[member] == "optimal" else "the first that failed"
    text = f"Member {member} of {names.size}, {which} ({status_counts(names)})."
    return member, jax.tree.map(lambda v: v[member], solution), text


def _domain_names(problem: DomainProblem, hulls: Snapshot) -> Names:
    """The row that a set's hull adds takes the name of the set's first."""
    own = np.searchsorted(problem._rows, np.arange(hulls.fields["h"].size))
    equalities = tuple(f"A_eq[{k}]" for k in range(len(hulls.fields.get("b", ()))))
    return Names(equalities=equalities, inequalities=tuple(f"A[{k}]" for k in own))


def _examine(report: Report, data: Snapshot, solution: Solution | None) -> None:
    constraints = Constraints(data)
    programs = Programs(constraints)

    def gathered(subject: str, search: Iterator[Found]) -> list[Found]:
        found = []
        try:
            found.extend(search)
        except Undecided:
            report.undecided.append(subject)
        return found

    def listed(chosen: Chosen) -> dict[str, str]:
        sources = (constraints.sources[k] for k in np.flatnonzero(chosen))
        return {label(data, source): statement(data, source) for source in sources}

    report.spread = sizes.spread(data, constraints)
    report.dependent = gathered("dependent", directions.dependences(data, constraints))
    try:
        margins = Margins(constraints, programs)
    except Undecided:
        margins = None
        report.undecided.append("conflict")
    conflicts = gathered("conflict", margins.conflict()) if margins else []
    if conflicts:
        report.conflict = listed(conflicts[-1])
    elif solution is not None and report.status == "infeasible":
        report.conflict = listed(_in_certificate(data, constraints, solution))
        report.undecided.append("conflict")
    elif margins:
        groups = gathered("tight", itertools.islice(margins.tight(), _MOST_GROUPS + 1))
        report.tight = list(map(listed, groups[:_MOST_GROUPS]))
        if len(groups) > _MOST_GROUPS:
            report.undecided.append("tight")
    else:
        report.undecided.append("tight")
        if report.status in ("optimal", "no_interior", "unbounded"):
            report.undecided.remove("conflict")

    found = gathered("free", directions.lines(data, constraints))
    if not report.conflict and not any(direction.descends for direction in found):
        found += gathered("free", directions.rays(data, constraints, programs))
    report.free = [(d.steps, d.line) for d in found if not d.descends]
    report.ray = next((d.steps for d in found if d.descends), {})
    if solution is not None and report.status == "unbounded" and not report.ray:
        x = without_noise(np.asarray(solution.x, float), _PROMINENT)
        report.ray = directions.scaled_steps(data, np.flatnonzero(x), x[x != 0])
    if solution is not None and report.status in ("inaccurate", "max_steps"):
        report.errors = sizes.worst_equations(data, solution)


def _in_certificate(
    data: Snapshot, constraints: Constraints, solution: Solution
) -> Chosen:
    """The constraints with the largest scaled duals."""
    duals = dict(A=solution.y, G=solution.z, lb=solution.z_lb, ub=solution.z_ub)
    duals["fixed"] = solution.z_ub - solution.z_lb
    if solution.z_l is not None and solution.z_u is not None:
        duals |= dict(l=solution.z_l, u=solution.z_u, C=solution.z_u - solution.z_l)
    linear = [duals[kind][k] for kind, k in constraints.sources[: constraints.linear]]
    z = np.abs(np.r_[linear, solution.z[~data.orthant]]) / constraints.rows
    return without_noise(np.bincount(constraints.owner, z), _PROMINENT) > 0
