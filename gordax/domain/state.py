"""What `DomainDriven` carries from step to step."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..linear import NewtonSystem
from ..program import Point
from ..referee import Watchdog
from ..solvers.base import (
    Code,
    Scalar,
    State,
    Task,
)
from .directions import Iterate


class Phase(enum.IntEnum):
    TRAVEL = 0
    """The paper's method, until the tolerance is met."""
    POLISH = 1
    """Centre that solution, so that its derivative is accurate on curved sets."""
    APPROACH = 2
    """The paper's method, until the gap asked for is near."""
    LAND = 3
    """With `τ` frozen, take `μ` to its target and the residuals to zero."""
    SEEK = 4
    """A ray was found. It proves unboundedness only if some point is feasible."""


class Fixed(NamedTuple):
    system: NewtonSystem
    start: Iterate
    theta: Scalar


class DomainState(State):
    at: Iterate
    phase: Int[Array, ""]
    age: Int[Array, ""]
    """Steps in this phase."""
    owed: Scalar
    """The share of the first residuals that remains."""
    reach: Scalar
    """The most that the next predictor may multiply the paper's `μ` by."""
    decrement: Scalar
    watchdog: Watchdog
    best: Point
    best_error: Scalar
    rounding: Scalar


def begin(task: Task, fixed: Fixed, phase: Array) -> DomainState:
    one, count = fixed.start.tau, jnp.zeros((), jnp.int32)
    return DomainState(
        status=count + Code.RUNNING,
        progress=None,  # pyright: ignore
        at=fixed.start,
        phase=phase,
        age=count,
        owed=one,
        reach=25 * one,
        decrement=jnp.inf * one,
        watchdog=Watchdog.fresh(3, task.program.dtype),
        best=task.program.central_point(),
        best_error=jnp.inf * one,
        rounding=0 * one,
    )
