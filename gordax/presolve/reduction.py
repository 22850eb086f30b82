"""The presolve: from the user's problem to a solver's task."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.precision import cast
from ..linalg import matrices
from ..linalg.matrices import Matrix, Widened
from ..loops import materialised
from ..model import Guess, Problem, Solution
from ..reductions import all_finite
from ..shapes import Flag, Scalar
from ..trees import choose
from .convexity import convex_shift, is_convex, is_full_rank, shifted
from .fixed import FixedVariables, substitute_fixed
from .guess import lower_guess
from .layout import Point
from .lowering import lower
from .program import Program
from .scaling import Scale, equilibrate
from .settings import Settings
from .task import Task

Gap = Float[ArrayLike, ""] | None


def presolve(
    problem: Problem, gap: Gap, guess: Guess | None, settings: Settings
) -> Task:
    """Check the data, substitute the fixed variables, and scale what is left."""
    program = lower(problem, settings.precision)
    gap = cast(gap, settings.precision)
    valid = _is_valid(program, gap)
    program = _with_finite_data(program, valid)
    program = program.replace(is_full_rank=_has_independent_residuals(program))

    # A cost that was rounded to a shorter type may need a shift to be convex again.
    rounding = problem._rounding or program.data_eps
    is_rounded = rounding > program.eps
    shift = None
    if is_rounded and program.P is not None:
        cost = _without_slacks(program, program.P)
        shift, is_nearly_convex = convex_shift(cost, rounding, program.data_eps)
        valid &= is_nearly_convex
    program = _with_shift(program, shift)

    program, fixed = substitute_fixed(program, None)
    scale, is_in_range = equilibrate(program)
    scaled = scale.apply(program)
    valid &= is_in_range
    if not is_rounded and scaled.P is not None:
        valid &= is_convex(_without_slacks(scaled, scaled.P))

    start = _scaled_guess(guess, problem, program, fixed, scale)
    return _task(scaled, scale, fixed, shift, valid, gap, start, settings)


class Analysis(NamedTuple):
    """What a solve found out about the data. It has no derivative."""

    scale: Scale
    valid: Flag
    shift: Scalar | None
    """The `t` for which `P + t·diag(P)` is convex in spite of the rounding of `P`."""
    is_full_rank: Flag | None
    from_below: Bool[Array, " n"]
    """For each variable, whether the dual of its lower bound exceeds that of its upper."""

    @staticmethod
    def of(task: Task, solution: Solution) -> "Analysis":
        program = task.program
        from_below = solution.z_lb > solution.z_ub
        if solution.z_l is not None and solution.z_u is not None:
            from_below = jnp.append(from_below, solution.z_l > solution.z_u)
            from_below = jnp.pad(from_below, (0, program.c.size - from_below.size))
        return Analysis(
            task.scale, task.valid, task.shift, program.is_full_rank, from_below
        )


def presolve_again(
    problem: Problem,
    gap: Gap,
    guess: Guess | None,
    settings: Settings,
    analysis: Analysis,
) -> Task:
    """The task of an earlier solve, with the same decisions. It is smooth in the data."""
    scale = analysis.scale
    program = lower(problem, settings.precision)
    gap = cast(gap, settings.precision)
    program = _with_finite_data(program, analysis.valid)
    program = program.replace(is_full_rank=analysis.is_full_rank)
    program = _with_shift(program, analysis.shift)
    program, fixed = substitute_fixed(program, analysis.from_below)
    scaled = scale.apply(program)
    start = _scaled_guess(guess, problem, program, fixed, scale)
    return _task(
        scaled, scale, fixed, analysis.shift, analysis.valid, gap, start, settings
    )


def _task(
    program: Program,
    scale: Scale,
    fixed: FixedVariables | None,
    shift: Scalar | None,
    valid: Flag,
    gap: Gap,
    guess: Point | None,
    settings: Settings,
) -> Task:
    return Task(
        program=program,
        scale=scale,
        gap=None if gap is None else scale.cost * jnp.where(valid, gap, 1),
        guess=jax.lax.stop_gradient(guess),
        rtol=jnp.asarray(settings.rtol, program.dtype),
        atol=jnp.asarray(settings.atol, program.dtype),
        max_steps=jnp.asarray(settings.max_steps),
        valid=valid,
        pins=fixed,
        shift=shift,
    )


def _is_valid(program: Program, gap: Gap) -> Flag:
    program = jax.lax.stop_gradient(program)
    zeros = jnp.zeros_like(program.c)
    # A product with zeros is NaN exactly where a row is not finite.
    products = (program.A @ zeros, program.G @ zeros, program.quadratic(zeros))
    valid = all_finite(products, program.c, program.b, program.h, program.offset)
    valid &= jnp.all(program.cones.join(lambda cone: cone.valid()))
    if gap is not None:
        valid &= jnp.greater(gap, 0) & jnp.isfinite(gap)
    return materialised(valid)


def _with_finite_data(program: Program, valid: Flag) -> Program:
    """With zeros for the entries that are not finite, so that they spread nowhere."""

    def finite(entries: Array) -> Array:
        return jnp.where(jnp.isfinite(entries), entries, 0)

    # A barrier with a bad parameter has NaN derivatives, which no later mask can undo.
    cones = choose(valid, program.cones, jax.lax.stop_gradient(program.cones))
    # The degree keeps its value, and takes its derivative from those cones.
    degree = cones.degree(program.dtype)
    degree = (
        jax.lax.stop_gradient(program.degree) + degree - jax.lax.stop_gradient(degree)
    )
    return program.replace(
        P=None if program.P is None else matrices.map_entries(finite, program.P),
        c=finite(program.c),
        A=matrices.map_entries(finite, program.A),
        b=finite(program.b),
        G=matrices.map_entries(finite, program.G),
        h=finite(program.h),
        offset=finite(program.offset),
        cones=cones,
        degree=degree,
    )


def _has_independent_residuals(program: Program) -> Flag | None:
    """`Program.is_full_rank`, which only a sum of rounded squares has."""
    is_rounded = program.has_squares and program.data_eps > program.eps
    if program.P is None or not is_rounded:
        return None
    return is_full_rank(_without_slacks(program, program.P), program.data_eps)


def _with_shift(program: Program, shift: Scalar | None) -> Program:
    if program.P is None or shift is None:
        return program
    return program.replace(P=shifted(program.P, shift))


def _without_slacks(program: Program, P: Matrix) -> Matrix:
    """`P`, without the rows and columns of slacks that it would be factored with."""
    P = P.core if isinstance(P, Widened) else P
    slacks = len(program.soft_cones)
    return P[:-slacks, :-slacks] if slacks and isinstance(P, Array) else P


def _scaled_guess(
    guess: Guess | None,
    problem: Problem,
    program: Program,
    fixed: FixedVariables | None,
    scale: Scale,
) -> Point | None:
    if guess is None:
        return None
    if fixed is None:
        return scale.from_user(lower_guess(guess, problem, program))
    point = lower_guess(guess, problem, fixed.whole)
    return scale.from_user(point.replace(x=jnp.where(fixed.is_fixed, 0, point.x)))
