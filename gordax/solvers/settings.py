"""The options of a solve, checked and with their defaults filled in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..backend.precision import working_type
from ..model.problem import Problem
from ..presolve.program import default_tolerance
from ..trees import is_traced
from . import Solver
from .driver import Watch


class Settings(eqx.Module):
    """Numbers are arrays, so that changing one compiles nothing."""

    rtol: Float[ArrayLike, ""]
    atol: Float[ArrayLike, ""]
    max_steps: Int[ArrayLike, ""]
    watch: Watch
    precision: np.dtype = eqx.field(static=True)
    """The type of the arithmetic."""

    @staticmethod
    def of(
        problem: Problem,
        solver: Solver,
        is_batch: bool,
        *,
        rtol: Any = None,
        atol: Any = None,
        max_steps: Any = None,
        precision: Any = None,
        verbose: bool = False,
        history: bool = False,
        callback: Callable[..., Any] | None = None,
        stats: bool = False,
    ) -> "Settings":
        dtype = problem.c.dtype
        precision = working_type(precision, problem.c.dtype)
        if rtol is None and atol is None:
            rtol = atol = default_tolerance(precision, float(np.finfo(dtype).eps))
        max_steps = solver.step_limit(problem) if max_steps is None else max_steps
        rtol, atol = atol if rtol is None else rtol, rtol if atol is None else atol
        rtol = _number("rtol", rtol, dtype)
        atol = _number("atol", atol, dtype)
        limit = _number("max_steps", max_steps, np.int32)
        if history and is_traced(max_steps):
            raise ValueError("history=True needs a max_steps that is not traced.")
        rows = int(max_steps) + 1 if history else 0
        verbose, sparing = bool(verbose), is_batch and not verbose
        watch = Watch(verbose, rows, callback, problem.sense, sparing, bool(stats))
        return Settings(rtol, atol, limit, watch, precision)


def _number(name: str, value: Any, dtype: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if np.ndim(value) != 0 or not 0 <= value < 2**31:
        raise ValueError(f"{name} must be a number from 0 up, but is {value}.")
    return np.asarray(value, dtype)
