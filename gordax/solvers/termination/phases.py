"""The phases of a run, and the table that leads from one to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from ...presolve import Code, Program
from ...shapes import Count, Flag
from ...trees import first_of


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


def has_stated_program(phase: Count) -> Flag:
    """Whether the phase works on the user's own problem."""
    return (phase == Phase.SOLVE) | (phase == Phase.GAP)


def program_of(phase: Count, program: Program) -> Program:
    """The program that a phase works on."""
    is_ray = phase == Phase.RAY
    c = jnp.where(phase == Phase.FEASIBILITY, 0, program.c)
    b = jnp.where(is_ray, 0, program.b)
    h = jnp.where(is_ray & program.row_mask, 0, program.h)
    return program.replace(c=c, b=b, h=h)


class Events(NamedTuple):
    """What a review has found."""

    solved: Flag
    """The phase has reached its goal."""
    infeasible: Flag
    ray: Flag
    rough_ray: Flag
    """The run is at its end, on a point that is nearly a ray."""
    stalled: Flag
    cold_may_help: Flag
    """The run began at a guess, and has no acceptable point."""
    acceptable: Flag
    """The best point will do as a solution."""


class Transition(NamedTuple):
    status: Count
    phase: Count
    restart: Flag
    """Whether the phase begins anew, from the cold start."""


class _Rule(NamedTuple):
    applies: Flag
    status: Code
    """`RUNNING` stands for a restart."""
    phase: Count | Phase


def transition(phase: Count, events: Events) -> Transition:
    """The first rule that applies. Each either ends the run, or restarts it in a phase."""
    is_over = events.stalled | events.solved
    # After a ray, the best point is one that ran off along it.
    is_accepted = is_over & events.acceptable & (phase != Phase.FEASIBILITY)
    rules = [
        _Rule(events.solved & (phase == Phase.FEASIBILITY), Code.UNBOUNDED, phase),
        _Rule(events.infeasible & ~events.solved, Code.INFEASIBLE, phase),
        _Rule(events.ray, Code.RUNNING, Phase.FEASIBILITY),
        _Rule(events.rough_ray & (phase == Phase.SOLVE), Code.RUNNING, Phase.RAY),
        _Rule(events.solved & has_stated_program(phase), Code.OPTIMAL, phase),
        _Rule(events.stalled & events.cold_may_help, Code.RUNNING, phase),
        _Rule(events.stalled & (phase == Phase.GAP), Code.RUNNING, Phase.SOLVE),
        _Rule(is_accepted, Code.OPTIMAL, phase),
        _Rule(is_over, Code.INACCURATE, phase),
    ]
    statuses = [(rule.applies, rule.status) for rule in rules]
    phases = [(rule.applies, rule.phase) for rule in rules]
    restarts = [(rule.applies, rule.status == Code.RUNNING) for rule in rules]
    return Transition(
        status=first_of(*statuses, otherwise=Code.RUNNING),
        phase=first_of(*phases, otherwise=phase),
        restart=first_of(*restarts, otherwise=False).astype(bool),
    )
