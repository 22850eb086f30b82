"""Potential reduction from a strictly feasible start, (3.11)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ...problem import Problem
from ...program import Point
from ...trees import advance, choose, times
from .. import barriers
from ..barriers import Local, inside, resting
from ..base import Scalar, Task
from ..pair import Coupled, Pair, pulling
from ..scope import paced
from ..search import RULES, check_rule, step_length
from ..uncertified import interior_pair, negligible, primal_feasible
from .base import Advance, Asymmetric, Fixed, total_degree


class _Ray(NamedTuple):
    """The potential depends only on the ray, so `τ` is kept at 1."""

    point: Point

    def projected(self) -> Point:
        return self.point


class PotentialReduction(Asymmetric):
    """The feasible-start method (3.11) of Nesterov (2008), for a linear objective.

    Each step lowers `ν ln(gap) + F(s) + F*(z) − ln τ` by at least `1 − ln 2`, and every
    iterate is strictly feasible. The start is `init=` if that is a strictly feasible
    primal-dual pair. Otherwise a Gordan solve finds one, whose steps are not counted.

    Args:
        rule: `"damped"` is the paper's step. `"long"` searches the line, and stops short
            of its minimum. `"exact"` goes to the minimum, which can jam on curved cones.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = eqx.field(default="damped", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_rule(self.rule, RULES)

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 300, 80 if self.rule == "damped" else 5)

    def prepare(self, task: Task) -> Fixed:
        program = task.program
        if task.guess is None:
            point, usable = interior_pair(self, task)
        else:
            guess, feasible = primal_feasible(program, task.guess)
            dual = program.residual(guess).dual
            feasible &= negligible(program, dual, guess.y, guess.z) & inside(
                program, guess
            )
            point, found = interior_pair(self, task, ~feasible)
            point, usable = choose(feasible, guess, point), feasible | found
        start = _Ray(resting(program, point))
        return Fixed(self.system(program), start, usable, total_degree(program))

    def advance(self, fixed: Fixed, iterate: _Ray, caution: Scalar) -> Advance:
        program, point, degree = fixed.system.program, iterate.point, fixed.degree
        local, z = Local.at(program, point), program.masked(point.z)
        primal, dual = local.sides(fixed.system, point, caution)
        pair, gap = Pair(program, primal, dual, 0.0, 0.0, 1.0), point.s @ z
        pulls = pulling(program, local.pull_s), pulling(program, z)
        (way,) = pair.solve(Coupled(*pulls, jnp.ones_like(gap), degree / gap))
        d, dtau = way.step, way.tau
        decrement = jnp.sqrt(local.squared_norm(d) + dtau**2)
        dgap = (z @ d.s + point.s @ d.z) / gap - dtau

        def slope(length: Scalar) -> Scalar:
            tau, share = 1 + length * dtau, 1 + length * dgap
            rest = degree * dgap / share - dtau / tau
            cones = barriers.slope(program, point, d, length)
            return jnp.where((tau > 0) & (share > 0), cones + rest, jnp.inf)

        length = step_length(self.rule, slope, decrement, bool(program.cones.stacks))
        point = times(1 / (1 + length * dtau), advance(point, length, d))
        return Advance(
            _Ray(resting(program, point)), decrement, length, jnp.array(False)
        )
