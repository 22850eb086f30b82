"""Long steps along the path `∇Φ(w) = μ∇Φ(w₁)`, (5.12) and section 6."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve.program import Program
from ...trees import Scalar, advance, choose, times, while_loop
from ..base import Task
from ..line_search import last_passing, rule_field
from ..method import Step, paced
from ..two_barriers.local import Local, inside, total_degree
from .potential import Hessian, OnPotential, Ray, first_ray

_WIDTHS = dict(corrected=(0.01, 0.75), straight=(0.01, 0.75), uncorrected=(1 / 9,) * 2)
"""The neighbourhoods `β₀` and `β₁` of each rule."""
_MAX_CORRECTORS = 12


class _OnPath(NamedTuple):
    w: Ray
    mu: Scalar
    first_descent: Ray
    """`−∇Φ(w₁)`."""


class _Measured(NamedTuple):
    descent: Ray
    """`−∇Φ(w) + μ∇Φ(w₁)`."""
    theta: Scalar
    """Its dual norm in the barriers' metric; +inf outside the cones."""


def _measure(program: Program, at: _OnPath, local: Local) -> _Measured:
    """Every Newton step clears the gradient in `x` and `y`, so `θ` leaves those out."""
    w = at.w
    descent = advance(w.descent(local), -at.mu, at.first_descent)
    s = local.metric.inverse_root_t(descent.point.s + descent.primal)
    z = local.inverse.root(descent.point.z + descent.dual)
    tau = w.tau * descent.tau + w.gap * descent.gap
    tau -= (w.point.s - w.primal) @ descent.primal + (w.point.z - w.dual) @ descent.dual
    theta = jnp.sqrt(s @ s + z @ z + tau**2)
    return _Measured(descent, jnp.where((w.tau > 0) & (theta >= 0), theta, jnp.inf))


class AsymmetricPath(OnPotential):
    """The infeasible-start path-following method of Nesterov (2008).

    Each step goes as far along the path as a neighbourhood of it allows.

    Args:
        rule: `"corrected"` is the predictor-corrector of the paper's section 6, whose
            correctors reuse the step's factorisation; one more solve with it bends the
            predictor along the path. `"straight"` leaves that out, as the paper does.
            `"uncorrected"` is (5.12), which is proven to need `O(√ν log(1/ε))` steps.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = rule_field("corrected", tuple(_WIDTHS))

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 400, 100 if self.rule == "uncorrected" else 40)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        w = first_ray(task, system)
        descent = w.descent(Local.at(task.program, w.point))
        return Step(_OnPath(w, jnp.ones_like(w.tau), descent), w.projected())

    def advance(
        self, task: Task, system: NewtonSystem, iterate: _OnPath, reg_factor: Scalar
    ) -> Step:
        program = task.program
        (narrow, wide) = _WIDTHS[self.rule]
        local = Local.at(program, iterate.w.point)
        hessian = Hessian.at(task, system, iterate.w, local, reg_factor)
        onward = times(iterate.mu, iterate.first_descent)

        def measure(w: Ray, mu: Scalar) -> _Measured:
            at = iterate._replace(w=w, mu=mu)
            descent, theta = _measure(program, at, Local.at(program, w.point))
            theta = jnp.where(inside(program, w.point), theta, jnp.inf)
            return _Measured(descent, theta)

        def correct(state: tuple[Any, ...]) -> tuple[Any, ...]:
            w, current, *_, count = state
            newton, tangent = hessian.solve(current.descent, onward)
            size = hessian.norm(newton)
            moved = advance(w, jnp.where(size < 0.8, 1, 1 / (1 + size)), newton)
            there = measure(moved, iterate.mu)
            # The factorisation ages, and the paper's β₁ lies beyond its own theory.
            better = there.theta < current.theta
            better |= (count == 0) & jnp.isfinite(there.theta)
            going = better & (current.theta > narrow) & (count < _MAX_CORRECTORS)
            w, current = choose(going, (moved, there), (w, current))
            return w, current, newton, tangent, going, count + 1

        first = _measure(program, iterate, local)
        start = (iterate.w, first, onward, onward, True, 0)
        end = while_loop(lambda state: state[4], correct, start, reg_factor)
        w, current, newton, tangent, *_ = end

        def predicted(odds: Scalar, second_order: Ray) -> tuple[Ray, Scalar]:
            share = odds / (1 + odds)
            straight = advance(advance(w, 1.0, newton), share, tangent)
            return advance(straight, share**2, second_order), iterate.mu / (1 + odds)

        least = 5 / (4 + 36 * jnp.sqrt(total_degree(program))) / 8

        def search(_: int, found: tuple[Scalar, Ray, Ray]) -> tuple[Scalar, Ray, Ray]:
            best, kept, second_order = found
            odds = last_passing(
                lambda odds: measure(*predicted(odds, second_order)).theta <= wide,
                least,
            )
            # What this predictor leaves at its end is the path's curvature.
            (error,) = hessian.solve(measure(*predicted(odds, second_order)).descent)
            bent = advance(second_order, (1 + 1 / odds) ** 2, error)
            return *choose(odds > best, (odds, second_order), (best, kept)), bent

        straight = times(0 * least, tangent)
        passes = 2 if self.rule == "corrected" else 1
        found = (least, straight, straight)
        odds, second_order, _ = jax.lax.fori_loop(0, passes, search, found)
        fits = odds > least
        w, mu = choose(fits, predicted(odds, second_order), (w, iterate.mu))
        # A step that neither corrects nor predicts has failed.
        mu = jnp.where(fits | (current.theta < first.theta / 2), mu, jnp.nan)
        lost = (mu < program.eps**1.5) | w.has_escaped(program)
        new = iterate._replace(w=w, mu=mu)
        length = 1 - mu / iterate.mu
        return Step(new, w.projected(), first.theta, length, lost=lost, patient=True)
