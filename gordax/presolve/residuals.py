"""The residuals of a sum of squares as variables of their own.

Arithmetic with twice the data's digits can form `EᵀWE`. Any other must keep `E` in a
constraint, where the condition number is not squared.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import matrices
from ..model import Guess, Problem, Solution
from ..model.squares import Squares
from ..trees import choose, with_fields
from .convexity import is_convex
from .lowering import or_filled
from .padding import longer, wider

_UNWEIGHTED_ROW_POWER = 0.25
"""A residual with no weight counts as `eps` to this power of the heaviest, in the basis."""


def with_residuals(
    problem: Problem, guess: Guess | None
) -> tuple[Problem, Guess | None]:
    """The problem with the variables `u = Tx + t` last, and their equalities after `A`."""
    assert problem._squares is not None
    n = problem.c.size
    squares, is_valid = problem._squares.cleaned()
    basis, definition, rest = _compressed(squares)
    definition = definition.over(n)
    count = definition.e.size

    in_x = squares.over(n)
    in_u = dataclasses.replace(in_x, E=jnp.hstack([rest.over(n).E, basis]), e=rest.e)
    # A cost may be convex though its parts are not. It must then stay in terms of `x`.
    P = problem._dense_cost()
    weights = jax.lax.stop_gradient(basis.T @ squares.weighted(basis))
    has_convex_parts = is_convex(jax.lax.stop_gradient(P)) & is_convex(weights)
    squares = choose(has_convex_parts, in_u, in_x.over(n + count))

    rows = jnp.hstack([definition.E, -jnp.eye(count, dtype=basis.dtype)])
    A = wider(problem.A, count)
    b = -definition.e if problem.b is None else jnp.append(problem.b, -definition.e)
    extended = with_fields(
        problem,
        P=jnp.pad(P, (0, count)),
        c=jnp.pad(jnp.where(is_valid, problem.c, jnp.nan), (0, count)),
        A=rows if A is None else matrices.stacked(A, rows),
        b=b,
        G=wider(problem.G, count),
        C=wider(problem.C, count),
        lb=longer(problem.lb, count, -jnp.inf),
        ub=longer(problem.ub, count, jnp.inf),
        _squares=squares,
        _soft_cones=(),
    )._formed()
    return extended, None if guess is None else _extended(guess, extended, definition)


def without_residuals(solution: Solution, problem: Problem) -> Solution:
    """The solution of `with_residuals(problem)`, in the problem's own terms."""
    sizes = problem._sizes()
    names = "x", "y", "z_lb", "z_ub"
    fields = {name: getattr(solution, name)[: sizes[name]] for name in names}
    return dataclasses.replace(solution, **fields)


def _compressed(
    squares: Squares,
) -> tuple[Float[Array, "count rank"], Squares, Squares]:
    """`B`, `T` and `N`, for which `(E e) = BT + N`, and `T` is no taller than it is wide.

    `B` comes from a QR factorisation, and has no derivative. `N` is zero, but has one.
    """
    both = jnp.column_stack([squares.E, squares.e])
    count, width = both.shape
    if count <= width:
        basis = jnp.eye(count, dtype=both.dtype)
        short = both
        rest = jnp.zeros_like(both)
    else:
        roots = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(squares.diagonal())))
        heaviest = jnp.where(jnp.any(roots > 0), jnp.max(roots), 1)
        idle = float(jnp.finfo(both.dtype).eps) ** _UNWEIGHTED_ROW_POWER * heaviest
        roots = jnp.where(roots > 0, roots, idle)[:, None]
        orthonormal, _ = jnp.linalg.qr(jax.lax.stop_gradient(roots * both))
        basis = orthonormal / roots
        short = orthonormal.T @ (roots * both)
        rest = both - basis @ short
        rest -= jax.lax.stop_gradient(rest)

    # In the units of x, which the solver's own scaling can change only so far.
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(short[:, :-1])))
    unit = jnp.exp2(jnp.round(jnp.log2(jnp.where(unit > 0, unit, 1))))

    def split(matrix: Float[Array, "rows width"]) -> Squares:
        return dataclasses.replace(squares, E=matrix[:, :-1], e=matrix[:, -1])

    return unit * basis, split(short / unit), split(rest)


def _extended(guess: Guess, problem: Problem, definition: Squares) -> Guess:
    """With the residuals at its `x`, and the cost's slopes in them as their duals."""
    count = definition.e.size
    x = jnp.append(guess.x, definition.E @ guess.x + definition.e)
    slopes = (problem._dense_cost() @ x + problem.c)[-count:]
    y = or_filled(guess.y, problem._sizes()["y"] - count, 0, x.dtype)
    return with_fields(
        guess,
        x=x,
        y=jnp.append(y, slopes),
        z_lb=longer(guess.z_lb, count, 0),
        z_ub=longer(guess.z_ub, count, 0),
    )
