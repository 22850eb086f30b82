"""Long steps along the path `∇Φ(w) = μ∇Φ(w₁)`: Nesterov (2008), sections 5 and 6.

The numbers of equations are that paper's. The path (5.2) minimises
`ψ(w) = Φ(w) − μ⟨∇Φ(w₁), w⟩`, and leads to a solution as `μ` falls from 1 to 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...loops import while_loop
from ...model.problem import Problem
from ...presolve import Program, Task
from ...shapes import Count, Flag, Scalar
from ...trees import advance, choose, times, zeros_like
from ..line_search import last_passing, rule_field
from ..method import Step
from ..step_limits import paced
from ..two_barriers.barriers import Barriers, is_interior, total_degree
from .potential import Hessian, OnPotential, Ray, first_ray


class _Rule(NamedTuple):
    beta0: float
    """The correctors return to this neighbourhood of the path."""
    beta1: float
    """The predictor stays within this one."""
    searches: int
    """For the predictor's length. Each after the first is bent by what the last one left."""


_RULES = {
    "corrected": _Rule(beta0=0.01, beta1=0.75, searches=2),
    "straight": _Rule(beta0=0.01, beta1=0.75, searches=1),
    "uncorrected": _Rule(beta0=1 / 9, beta1=1 / 9, searches=1),
}
_MAX_CORRECTORS = 12
"""For one factorisation. Two or three are usual."""
_FULL_CORRECTOR = 0.8
"""A corrector below this norm is well inside Dikin's ellipsoid, and is not damped."""
_SHORTEST_PREDICTOR = 1 / 8
"""The search starts at this share of the step that (5.12) guarantees."""
_LEAST_MU_POWER = 1.5
"""The run is lost once `μ` is below `eps` to this power."""


class _Iterate(NamedTuple):
    w: Ray
    mu: Scalar
    first_descent: Ray
    """`−∇Φ(w₁)`, which defines the path."""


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

    rule: str = rule_field("corrected", tuple(_RULES))

    def step_limit(self, problem: Problem) -> int:
        per_root = 100 if self.rule == "uncorrected" else 40
        return paced(problem, least=400, per_root=per_root)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        w = first_ray(task, system)
        descent = w.descent(Barriers.at(task.program, w.point))
        return Step(_Iterate(w, jnp.ones_like(w.tau), descent), w.projected())

    def advance(
        self, task: Task, system: NewtonSystem, iterate: _Iterate, reg_factor: Scalar
    ) -> Step:
        """Factor once, correct back to the path, and predict along it."""
        program = task.program
        rule = _RULES[self.rule]
        hessian = Hessian.at(task, system, iterate.w, reg_factor)
        before = _proximity(iterate, hessian.barriers)

        corrected = _correct(program, hessian, iterate, before, rule.beta0)
        centred = iterate._replace(w=corrected.w)
        predictor = _Predictor.straight(centred, corrected.newton, corrected.tangent)
        predicted, has_predicted = _predict(program, hessian, predictor, rule)
        new = choose(has_predicted, predicted, centred)

        # A step that neither corrects nor predicts has failed.
        has_corrected = corrected.proximity.theta < before.theta / 2
        mu = jnp.where(has_predicted | has_corrected, new.mu, jnp.nan)
        return Step(
            iterate=iterate._replace(w=new.w, mu=mu),
            point=new.w.projected(),
            decrement=before.theta,
            length=1 - mu / iterate.mu,
            lost=(mu < program.eps**_LEAST_MU_POWER) | new.w.has_diverged(program),
            patient=True,
        )


class _Proximity(NamedTuple):
    """How far an iterate is from the path. The neighbourhood `β` has `θ ≤ β`."""

    descent: Ray
    """`−∇ψ(w)`."""
    theta: Scalar
    """Its dual norm in the barriers' metric."""


def _proximity(iterate: _Iterate, barriers: Barriers) -> _Proximity:
    """Every Newton step clears the gradient in `x` and `y`, so `θ` leaves those out."""
    w = iterate.w
    descent = advance(w.descent(barriers), -iterate.mu, iterate.first_descent)
    s = barriers.primal_metric.inverse_root_t(descent.point.s + descent.primal)
    z = barriers.dual_metric.root(descent.point.z + descent.dual)
    tau = w.tau * descent.tau + w.gap * descent.gap
    tau -= (w.point.s - w.primal) @ descent.primal + (w.point.z - w.dual) @ descent.dual
    theta = jnp.sqrt(s @ s + z @ z + tau**2)
    return _Proximity(descent, jnp.where((w.tau > 0) & (theta >= 0), theta, jnp.inf))


def _trial_proximity(program: Program, trial: _Iterate) -> _Proximity:
    """That of a point which may be outside the cones, where `θ` is +inf."""
    point = trial.w.point
    descent, theta = _proximity(trial, Barriers.at(program, point))
    return _Proximity(descent, jnp.where(is_interior(program, point), theta, jnp.inf))


class _Corrected(NamedTuple):
    w: Ray
    proximity: _Proximity
    newton: Ray
    """The step (5.8) from `w`, which is not taken here but as a part of the predictor."""
    tangent: Ray
    """`−μw′(μ)`, by (5.3)."""
    is_going: Flag | bool
    steps: Count | int


def _correct(
    program: Program,
    hessian: Hessian,
    iterate: _Iterate,
    proximity: _Proximity,
    beta0: float,
) -> _Corrected:
    """Newton's steps (5.8) on `ψ`, with one factorisation, until `θ ≤ β₀`."""
    tangent_rhs = times(iterate.mu, iterate.first_descent)

    def corrector(state: _Corrected) -> _Corrected:
        theta = state.proximity.theta
        newton, tangent = hessian.solve(state.proximity.descent, tangent_rhs)
        decrement = hessian.norm(newton)
        length = jnp.where(decrement < _FULL_CORRECTOR, 1, 1 / (1 + decrement))
        trial = iterate._replace(w=advance(state.w, length, newton))
        after = _trial_proximity(program, trial)
        # The factorisation ages, and the paper's β₁ lies beyond its own theory.
        is_better = after.theta < theta
        is_better |= (state.steps == 0) & jnp.isfinite(after.theta)
        is_taken = is_better & (theta > beta0) & (state.steps < _MAX_CORRECTORS)
        w = choose(is_taken, trial.w, state.w)
        after = choose(is_taken, after, state.proximity)
        return _Corrected(w, after, newton, tangent, is_taken, state.steps + 1)

    unset = zeros_like(tangent_rhs)
    start = _Corrected(iterate.w, proximity, unset, unset, is_going=True, steps=0)
    return while_loop(lambda state: state.is_going, corrector, start, iterate.mu)


class _Predictor(NamedTuple):
    """The curve `T(α)` of (5.10), plus a term of second order in `α/μ`.

    Its parameter is the odds `α/(μ − α)`, which may be any positive number.
    """

    start: _Iterate
    newton: Ray
    tangent: Ray
    curvature: Ray

    @staticmethod
    def straight(start: _Iterate, newton: Ray, tangent: Ray) -> "_Predictor":
        # Under `shard_map`, this zero must vary as the curvatures after it do.
        return _Predictor(start, newton, tangent, times(0, tangent))

    def trial(self, odds: Scalar) -> _Iterate:
        share = odds / (1 + odds)
        w = advance(self.start.w, 1.0, self.newton)
        w = advance(w, share, self.tangent)
        w = advance(w, share**2, self.curvature)
        return self.start._replace(w=w, mu=self.start.mu / (1 + odds))


class _Search(NamedTuple):
    best_odds: Scalar
    best_curvature: Ray
    next_curvature: Ray


def _predict(
    program: Program, hessian: Hessian, predictor: _Predictor, rule: _Rule
) -> tuple[_Iterate, Flag]:
    """The furthest point of the predictor with `θ ≤ β₁`, and whether there is one."""
    guaranteed = 5 / (4 + 36 * jnp.sqrt(total_degree(program)))
    shortest = _SHORTEST_PREDICTOR * guaranteed

    def search(_: int, state: _Search) -> _Search:
        curve = predictor._replace(curvature=state.next_curvature)

        def is_near(odds: Scalar) -> Flag:
            return _trial_proximity(program, curve.trial(odds)).theta <= rule.beta1

        odds = last_passing(is_near, shortest)
        # What this predictor leaves at its end is the path's curvature.
        (error,) = hessian.solve(_trial_proximity(program, curve.trial(odds)).descent)
        is_longer = odds > state.best_odds
        return _Search(
            best_odds=jnp.where(is_longer, odds, state.best_odds),
            best_curvature=choose(is_longer, curve.curvature, state.best_curvature),
            next_curvature=advance(curve.curvature, (1 + 1 / odds) ** 2, error),
        )

    start = _Search(shortest, predictor.curvature, predictor.curvature)
    end = jax.lax.fori_loop(0, rule.searches, search, start)
    best = predictor._replace(curvature=end.best_curvature)
    return best.trial(end.best_odds), end.best_odds > shortest
