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
from ..model.solution import Solution
from ..model.status import status_names
from ..model.summary import status_counts
from ..tracing import is_traced
from . import directions, sizes
from .constraints import Constraints
from .margins import Chosen, Margins
from .programs import Programs, Undecided, without_noise
from .report import FreeDirection, Listing, Report
from .sources import label, statement

Finding = TypeVar("Finding")

_MOST_GROUPS = 50
"""So many groups of tight constraints are sought."""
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
    status = None if solution is None else str(status_names(solution.status))
    report = Report(stated, status, batch, ranges=list(sizes.ranges(stated)))
    report.invalid = list(not_finite(stated))
    if status in (None, "invalid_input"):
        report.invalid = invalid_data(stated) or invalid_cones(stated)
    if status == "invalid_input" and not report.invalid:
        report.invalid = [suspects(stated)]
    if report.invalid:
        return report
    if "penalty" in stated.fields:
        _examine(report, with_slacks(stated), None)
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
    names = status_names(solution.status)
    solution = jax.device_get(solution)
    lead = batch or names.shape[:1]
    for name, size in problem._sizes().items():
        shape = np.shape(getattr(solution, name))
        if shape != (*lead, size):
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
    rows = np.searchsorted(problem._rows, np.arange(hulls.vectors["h"].size))
    equalities = tuple(f"A_eq[{k}]" for k in range(len(hulls.vectors.get("b", ()))))
    return Names(equalities=equalities, inequalities=tuple(f"A[{k}]" for k in rows))


def _examine(report: Report, data: Snapshot, solution: Solution | None) -> None:
    """Fill the report. The searches share one deadline."""
    constraints = Constraints(data)
    programs = Programs(constraints)
    report.spread = sizes.spread(data, constraints)
    report.dependent = _search(
        report, "dependent", directions.dependences(data, constraints)
    )
    _find_conflict_or_tight(report, data, constraints, programs, solution)
    _find_directions(report, data, constraints, programs)
    if solution is None:
        return
    if report.status == "unbounded" and not report.ray:
        x = without_noise(np.asarray(solution.x, float), _PROMINENT)
        report.ray = directions.scaled_steps(data, np.flatnonzero(x), x[x != 0])
    if report.status in ("inaccurate", "max_steps"):
        report.errors = sizes.worst_equations(data, solution)


def _search(report: Report, subject: str, search: Iterator[Finding]) -> list[Finding]:
    """What a search yields. If it cannot finish, the report says so of its subject."""
    findings = []
    try:
        for finding in search:
            findings.append(finding)
    except Undecided:
        report.undecided.append(subject)
    return findings


def _find_conflict_or_tight(
    report: Report,
    data: Snapshot,
    constraints: Constraints,
    programs: Programs,
    solution: Solution | None,
) -> None:
    def listed(chosen: Chosen) -> Listing:
        sources = (constraints.sources[k] for k in np.flatnonzero(chosen))
        return {label(data, source): statement(data, source) for source in sources}

    try:
        margins = Margins(constraints, programs)
    except Undecided:
        margins = None
    conflicts = _search(report, "conflict", margins.conflict()) if margins else []
    if conflicts:
        report.conflict = listed(conflicts[-1])
    elif solution is not None and report.status == "infeasible":
        report.conflict = listed(_in_certificate(data, constraints, solution))
        report.undecided.append("conflict")
    elif margins:
        search = itertools.islice(margins.tight(), _MOST_GROUPS + 1)
        groups = _search(report, "tight", search)
        report.tight = [listed(group) for group in groups[:_MOST_GROUPS]]
        if len(groups) > _MOST_GROUPS:
            report.undecided.append("tight")
    else:
        # These statuses come with a feasible point, so nothing conflicts.
        if report.status not in ("optimal", "no_interior", "unbounded"):
            report.undecided.append("conflict")
        report.undecided.append("tight")


def _find_directions(
    report: Report, data: Snapshot, constraints: Constraints, programs: Programs
) -> None:
    moves = _search(report, "free", directions.lines(data, constraints))
    if not report.conflict and not any(move.descends for move in moves):
        moves += _search(report, "free", directions.rays(data, constraints, programs))
    report.free = [FreeDirection(m.steps, m.is_line) for m in moves if not m.descends]
    report.ray = next((move.steps for move in moves if move.descends), {})


def _in_certificate(
    data: Snapshot, constraints: Constraints, solution: Solution
) -> Chosen:
    """The constraints with the largest scaled duals."""
    duals = dict(
        A=solution.y,
        G=solution.z,
        lb=solution.z_lb,
        ub=solution.z_ub,
        fixed=solution.z_ub - solution.z_lb,
    )
    if solution.z_l is not None and solution.z_u is not None:
        duals.update(l=solution.z_l, u=solution.z_u, C=solution.z_u - solution.z_l)
    linear = [duals[kind][k] for kind, k in constraints.sources[: constraints.linear]]
    z = np.abs(np.r_[linear, solution.z[~data.orthant]]) / constraints.rows
    return without_noise(np.bincount(constraints.owner, z), _PROMINENT) > 0
