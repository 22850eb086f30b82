"""The phases of a run, and the table that leads from one to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp

from ...presolve.program import Program
from ...trees import Count, Flag
from ..base import Code, first_of


class Phase(enum.IntEnum):
    SOLVE = 0
    """Follow the central path until the errors are within tolerance."""
    GAP = 1
    """Follow it down to the gap that was asked for, and centre there."""
    FEASIBILITY = 2
    """Solve with `c = 0`. A ray was found, but it proves that the problem is unbounded only
    if some point is feasible."""
    RAY = 3
    """Solve with `b = h = 0`, to turn an approximate ray into an accurate one."""


class Events(NamedTuple):
    """What the termination test found after a step."""

    solved: Flag
    """The phase has reached its goal."""
    infeasible: Flag
    ray: Flag
    rough_ray: Flag
    """The run is at its end, on a point that is nearly a ray."""
    stalled: Flag
    cold_may_help: Flag
    """The run began at a guess, and has no acceptable point."""


class Transition(NamedTuple):
    status: Count
    phase: Count
    restart: Flag
    """Whether the phase begins anew, from the cold start."""


def transition(phase: Count, seen: Events) -> Transition:
    """The first row that applies. Each either ends the run, or restarts it in a phase."""
    solving = (phase == Phase.SOLVE) | (phase == Phase.GAP)
    table: list[tuple[Flag, Code, Any]] = [
        (seen.solved & (phase == Phase.FEASIBILITY), Code.UNBOUNDED, phase),
        (seen.infeasible & ~seen.solved, Code.INFEASIBLE, phase),
        (seen.ray, Code.RUNNING, Phase.FEASIBILITY),
        (seen.rough_ray & (phase == Phase.SOLVE), Code.RUNNING, Phase.RAY),
        (seen.solved & solving, Code.OPTIMAL, phase),
        (seen.stalled & seen.cold_may_help, Code.RUNNING, phase),
        (seen.stalled & (phase == Phase.GAP), Code.RUNNING, Phase.SOLVE),
        (seen.stalled | seen.solved, Code.INACCURATE, phase),
    ]
    status = first_of(*(row[:2] for row in table), otherwise=Code.RUNNING)
    phase = first_of(*((when, then) for when, _, then in table), otherwise=phase)
    applies = first_of(*((when, 1) for when, _, _ in table), otherwise=0) > 0
    return Transition(status, phase, applies & (status == Code.RUNNING))


def program_of(phase: Count, program: Program) -> Program:
    """The program that a phase works on."""
    ray = phase == Phase.RAY
    c = jnp.where(phase == Phase.FEASIBILITY, 0, program.c)
    b = jnp.where(ray, 0, program.b)
    h = jnp.where(ray & program.row_mask, 0, program.h)
    return program.replace(c=c, b=b, h=h)
