"""A solution, or a batch of them, in a few lines of text."""

import numpy as np
from jaxtyping import Float, Int, Shaped

from .status import STATUS_NAMES, StatusNames, status_message

Figures = dict[str, Float[np.ndarray, "*batch"]]
"""The objective, the gap and the residuals, by their names."""

_FAILURES_LISTED = 5


def summary(
    names: StatusNames, steps: Int[np.ndarray, "*batch"], figures: Figures
) -> str:
    describe = _batch_lines if names.ndim else _single_lines
    lines = describe(names, steps, figures)
    return "\n".join(f"{label:17}{text}" for label, text in lines.items())


def failed_members(names: StatusNames) -> list[tuple[int, ...]]:
    """The indices of the members that are not `optimal`, in order."""
    return [tuple(index) for index in np.argwhere(names != "optimal").tolist()]


def member_label(index: tuple[int, ...]) -> str:
    return str(index[0] if len(index) == 1 else index)


def status_counts(names: StatusNames) -> str:
    counts = {name: np.count_nonzero(names == name) for name in STATUS_NAMES}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)


def _single_lines(
    name: StatusNames, steps: Int[np.ndarray, ""], figures: Figures
) -> dict[str, str]:
    lines = {"status": str(name), "steps": str(steps), **_figure_lines(name, figures)}
    if name != "optimal":
        lines["note"] = status_message(str(name))
    return lines


def _batch_lines(
    names: StatusNames, steps: Int[np.ndarray, "*batch"], figures: Figures
) -> dict[str, str]:
    lines = {"batch": " × ".join(map(str, names.shape))}
    if names.size == 0:
        return lines
    lines["status"] = status_counts(names)
    failed = failed_members(names)
    if failed:
        listed = [f"{member_label(k)} ({names[k]})" for k in failed[:_FAILURES_LISTED]]
        if len(failed) > _FAILURES_LISTED:
            listed.append("…")
        lines["failed"] = ", ".join(listed)
    lines["steps"] = _span(steps, "d")
    return lines | _figure_lines(names, figures)


def _figure_lines(names: StatusNames, figures: Figures) -> dict[str, str]:
    """Of the members that hold a point. A certificate has no objective or residual."""
    has_point = ~np.isin(names, ("infeasible", "unbounded", "invalid_input"))
    if not has_point.any():
        return {}
    lines = {}
    for name, values in figures.items():
        style = ".7g" if name == "objective" else ".2g"
        lines[name.replace("_", " ")] = _span(values[has_point], style)
    return lines


def _span(values: Shaped[np.ndarray, "..."], style: str) -> str:
    least = format(values.min(), style)
    most = format(values.max(), style)
    return least if least == most else f"{least} to {most}"
