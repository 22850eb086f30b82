"""What a layer raises, so that handlers written for cvxpylayers catch it."""

import functools
import sys
from collections.abc import Callable

import cvxpy as cp
import equinox as eqx
import numpy as np
from cvxpy.error import SolverError
from jaxtyping import Array

import gordax as gx

from ..model.solution import HasStatus
from .attributes import Flags, as_inexact, breaches
from .inputs import Inputs

_Contents = tuple[str, HasStatus | None]


def layer_error(message: str, solution: HasStatus | None) -> gx.SolveError:
    """A `SolveError` that is CVXPY's `SolverError` too, and diffcp's if that is in use."""
    theirs = getattr(sys.modules.get("diffcp"), "SolverError", None)
    return _error_type(theirs)(message, solution)


@functools.cache
def _error_type(*others: type | None) -> type[gx.SolveError]:
    def reduce(error: gx.SolveError) -> tuple[Callable[..., gx.SolveError], _Contents]:
        return layer_error, (str(error), error.solution)

    bases = (gx.SolveError, SolverError, *filter(None, others))
    return type("SolveError", bases, dict(__module__=__name__, __reduce__=reduce))


class Arguments(eqx.Module):
    """The values of a call. They explain `invalid_input` better than the conic form."""

    values: list[Array]
    inputs: Inputs = eqx.field(static=True)

    def faults(self, member: int) -> list[str]:
        sentences = []
        for value, parameter in zip(self.values, self.inputs.parameters, strict=True):
            value = np.asarray(value[member] if value.ndim > parameter.ndim else value)
            fault = _unusable(value, parameter, parameter.id in self.inputs.logged)
            fault = fault or _undeclared(
                np.asarray(as_inexact(value, np.float32)), parameter
            )
            if fault:
                sentences.append(f"Parameter {fault}.")
        return sentences


def _unusable(
    value: np.ndarray, parameter: cp.Parameter, is_logged: bool
) -> str | None:
    """The first entry that is NaN, or that has no logarithm though it needs one."""
    is_bad = ~(value > 0) if is_logged else np.isnan(value)
    if not is_bad.any():
        return None
    name, entry = _first(value, parameter, is_bad)
    if np.isnan(entry):
        return f"{name} is NaN"
    return f"{name} is {entry:g}, but must be positive"


def _undeclared(value: np.ndarray, parameter: cp.Parameter) -> str | None:
    """The first thing that the value is not, though it was declared to be."""
    for declared, where, is_of_entry in breaches(value, parameter, np):
        if not where.any():
            continue
        if not is_of_entry:
            return f"{parameter.name()} was declared {declared}, but is not"
        name, entry = _first(value, parameter, where)
        return f"{name} is {entry:g}, but was declared {declared}"
    return None


def _first(
    value: np.ndarray, parameter: cp.Parameter, where: Flags
) -> tuple[str, np.number]:
    """The name and the value of the first entry that is flagged."""
    index = np.argwhere(where)[0].tolist()
    return f"{parameter.name()}{index or ''}", value[tuple(index)]
