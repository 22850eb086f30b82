"""Losses for learning the cost `c` of a problem from decisions, or from true costs."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import Problem, optimal_value, solve
from ..backend.precision import own_settings
from ..model.problem import soft_limits
from ..shapes import Scalar
from .options import SolveOptions


def fenchel_young_loss(
    problem: Problem,
    target: Float[ArrayLike, " n"],
    gap: Float[ArrayLike, ""] | None,
    **options: Unpack[SolveOptions],
) -> Scalar:
    """The objective at a decision `target`, minus `optimal_value(problem, gap)`.

    This is the loss of Blondel, Martins and Niculae (2020), with the barrier as its
    regulariser. It is smooth and convex in `c`, and its gradient there is `target − x`, for
    the solution `x` with that gap. The barrier's value at `target` is left out: it does not
    depend on `c`, and is infinite at a vertex. So the least loss is not zero.

    Args:
        problem: The problem with the predicted cost.
        target: The decision to imitate.
        gap: How much to smooth. `None` gives the perceptron's loss.
        options: Other arguments of `gordax.solve`.
    """
    value = problem.sense * optimal_value(problem, gap, **options)
    return _objective(problem, _vector("target", target, problem)) - value


def spo_plus_loss(
    problem: Problem,
    true_cost: Float[ArrayLike, " n"],
    *,
    gap: Float[ArrayLike, ""] | None = None,
    **options: Unpack[SolveOptions],
) -> Scalar:
    """The SPO+ loss of Elmachtoub and Grigas (2022), for a predicted `c` and the true one.

    It is convex in `c`, and zero where `c` is the true cost. It is at least the *regret*:
    how much more the decision for `c` truly costs than the best one, `x*`. Its gradient in
    `c` is `2(x* − x)`, where `x` is the decision for the cost `2c − true_cost`.

    Args:
        problem: The problem with the predicted cost.
        true_cost: The `c` that turned out to be true.
        gap: That of both of its solves.
        options: Other arguments of `gordax.solve`, for both too.
    """
    true_cost = _vector("true_cost", true_cost, problem)
    best = solve(problem.replace(c=true_cost), gap=gap, **options).x
    tilted = problem.replace(c=2 * problem.c - true_cost)
    return fenchel_young_loss(tilted, best, gap, **options)


def _vector(
    name: str, value: Float[ArrayLike, " n"], problem: Problem
) -> Float[Array, " n"]:
    value = jnp.asarray(value, problem.c.dtype)
    n = problem.c.shape[-1]
    if value.shape != (n,):
        raise ValueError(
            f"{name} must have shape ({n},), but has shape {value.shape}. "
            "For a batch use jax.vmap."
        )
    return value


def _objective(problem: Problem, x: Float[Array, " n"]) -> Scalar:
    """What the problem minimises, with the penalties of its soft rows."""
    with own_settings():
        total = problem.c @ x + problem.offset
        if problem.P is not None:
            total += x @ (problem.P @ x) / 2
        if problem.C is not None and problem.penalty is not None:
            penalty = jnp.where(jnp.isinf(problem.penalty), 0, problem.penalty)
            for sign, limit in soft_limits(problem):
                total += penalty @ jnp.maximum(sign * (limit - problem.C @ x), 0)
    return total
