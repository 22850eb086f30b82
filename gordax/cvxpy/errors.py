"""What a layer raises, so that handlers written for cvxpylayers catch it."""

import functools
import sys
from typing import Any

import cvxpy as cp
import equinox as eqx
import numpy as np
from cvxpy.error import SolverError
from jaxtyping import Array

import gordax as gx

from .attributes import Value, as_inexact, breaches
from .inputs import Inputs


def layer_error(message: str, solution: gx.Solution) -> gx.SolveError:
    """A `SolveError` that is CVXPY's `SolverError` too, and diffcp's if that is in use."""
    theirs = getattr(sys.modules.get("diffcp"), "SolverError", None)
    return _error_type(theirs)(message, solution)


@functools.cache
def _error_type(*others: type | None) -> type[gx.SolveError]:
    def reduce(error: gx.SolveError) -> Any:
        return layer_error, (str(error), error.solution)

    bases = (gx.SolveError, SolverError, *filter(None, others))
    return type("SolveError", bases, dict(__module__=__name__, __reduce__=reduce))


class Arguments(eqx.Module):
    """The values of a call. They explain `invalid_input` better than the conic form."""

    values: list[Array]
    inputs: Inputs = eqx.field(static=True)

    def faults(self, member: int) -> list[str]:
        found = []
        for value, parameter in zip(self.values, self.inputs.parameters, strict=True):
            value = np.asarray(value[member] if value.ndim > parameter.ndim else value)
            logged = parameter.id in self.inputs.logged
            bad = np.argwhere(~(value > 0) if logged else np.isnan(value))
            if len(bad):
                first = bad[0].tolist()
                name = f"{parameter.name()}{first or ''}"
                entry = value[tuple(first)]
                what = "NaN" if np.isnan(entry) else f"{entry:g}, but must be positive"
                found.append(f"Parameter {name} is {what}.")
            else:
                found += _undeclared(as_inexact(value, np.float32), parameter)
        return found


def _undeclared(value: Value, parameter: cp.Parameter) -> list[str]:
    """A sentence on the first thing that the value is not, though it was declared to be."""
    for declared, where, is_of_entry in breaches(value, parameter, np):
        if not where.any():
            continue
        if not is_of_entry:
            return [
                f"Parameter {parameter.name()} was declared {declared}, but is not."
            ]
        first = np.argwhere(where)[0].tolist()
        name = f"{parameter.name()}{first or ''}"
        entry = value[tuple(first)]
        return [f"Parameter {name} is {entry:g}, but was declared {declared}."]
    return []
