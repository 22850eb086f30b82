"""`--explain`, and the datum behind `invalid_input`."""

import gordax as gx

from ..model.failures import failure_message
from .report import Result


def explained(problem: gx.Problem, solution: gx.Solution | None, asked: bool) -> Result:
    """The entries to add to a result."""
    entries = {}
    if solution is not None and solution.status == gx.Status.invalid_input:
        entries["message"] = failure_message(solution.status, problem)
    if solution is not None and asked:
        entries["explanation"] = str(gx.diagnose(problem, solution))
    return entries
