"""What a solver hands to the postsolve."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..model.solution import Progress, Stats
from ..model.status import STATUS_NAMES
from ..shapes import Count, Flag
from .layout import Point


class Code(enum.IntEnum):
    """A status inside the loop. The values index `STATUS_NAMES`."""

    PAUSED = -2
    """The last step has found something for the solver's `review`."""
    RUNNING = -1
    OPTIMAL = STATUS_NAMES.index("optimal")
    INFEASIBLE = STATUS_NAMES.index("infeasible")
    UNBOUNDED = STATUS_NAMES.index("unbounded")
    NO_INTERIOR = STATUS_NAMES.index("no_interior")
    INACCURATE = STATUS_NAMES.index("inaccurate")
    MAX_STEPS = STATUS_NAMES.index("max_steps")
    INVALID_INPUT = STATUS_NAMES.index("invalid_input")


def is_one_of(status: Count, *codes: Code) -> Flag:
    return jnp.any(status == jnp.array(codes, jnp.int32))


class Outcome(eqx.Module):
    """The end of a run. `point` and `extra` are the unknowns that get derivatives."""

    point: Point
    status: Count
    extra: PyTree = None

    @property
    def differentiable(self) -> Flag:
        return is_one_of(self.status, Code.OPTIMAL, Code.NO_INTERIOR, Code.INACCURATE)


class Run(NamedTuple):
    """An outcome, with the record of the steps that led to it."""

    outcome: Outcome
    steps: Count
    history: Progress | None = None
    stats: Stats | None = None
