"""Programs written with sums of convex functions of one variable, as in a textbook."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ..backend.precision import full_products
from ..cones import Nonnegative
from ..model import Guess, Solution, as_dense_arrays
from ..model.arrays import DenseLike
from ..sets import ScalarEpigraph
from ..shapes import Scalar
from ..tracing import is_traced
from .problem import DomainProblem

_Number: TypeAlias = Float[ArrayLike, ""]
_Weights = TypeVar("_Weights", bound=DenseLike)


class _Terms(eqx.Module):
    """`Σ weightsᵢ f((Ax + b)ᵢ)`, where `epigraph` is that of `f`."""

    epigraph: ScalarEpigraph
    A: Float[Array, "terms n"]
    b: Float[Array, " terms"]
    weights: Float[Array, " terms"]


class Sum(eqx.Module):
    """The convex function `Σ αᵢ fᵢ(aᵢᵀx + βᵢ) + gᵀx + γ`, for a `SumProblem`.

    Make one with `Sum.of` or `Sum.affine`. Sums add, and take numbers as addends and
    factors. `left <= right` is the sum `left − right`, which a constraint holds at or
    below zero.
    """

    terms: tuple[_Terms, ...]
    g: Float[Array, " n"]
    constant: Scalar

    # So that an array on the left of an operator leaves the work to this class.
    __array_ufunc__ = None

    @staticmethod
    def of(
        epigraph: ScalarEpigraph,
        A: DenseLike,
        b: DenseLike = 0.0,
        weights: DenseLike = 1.0,
    ) -> "Sum":
        """`Σ weightsᵢ f((Ax + b)ᵢ)`.

        Args:
            epigraph: That of `f`, such as `gordax.sets.ExpEpigraph()`.
            A: A dense row for each term.
            b: A constant for each term, or one for all.
            weights: A nonnegative weight for each term, or one for all.
        """
        if not isinstance(epigraph, ScalarEpigraph):
            raise ValueError(
                "Sum.of needs the epigraph of a function of one variable, such as "
                f"gordax.sets.ExpEpigraph(), but got {epigraph!r}."
            )
        data, dtype = as_dense_arrays(dict(A=A, b=b, weights=_nonnegative(weights)))
        A = jnp.atleast_2d(data["A"])
        if A.ndim != 2:
            raise ValueError(f"A must be a matrix, but has shape {A.shape}.")
        for name in ("b", "weights"):
            shape = data[name].shape
            if shape not in ((), A.shape[:1]):
                raise ValueError(f"{name} has shape {shape}, but A has {len(A)} rows.")
        b = jnp.broadcast_to(data["b"], len(A))
        weights = jnp.broadcast_to(data["weights"], len(A))
        terms = _Terms(epigraph, A, b, weights)
        return Sum((terms,), jnp.zeros(A.shape[1], dtype), jnp.zeros((), dtype))

    @staticmethod
    def affine(g: DenseLike, constant: _Number = 0.0) -> "Sum":
        """`gᵀx + constant`."""
        data, _ = as_dense_arrays(dict(g=g, constant=constant))
        if (data["g"].ndim, data["constant"].ndim) != (1, 0):
            raise ValueError(
                "Sum.affine needs a vector and a number, but got shapes "
                f"{data['g'].shape} and {data['constant'].shape}."
            )
        return Sum((), data["g"], data["constant"])

    @full_products
    def __call__(self, x: Float[Array, " n"]) -> Scalar:
        """The value at `x`."""
        values = (t.weights @ t.epigraph.value(t.A @ x + t.b) for t in self.terms)
        return sum(values, start=self.g @ x + self.constant)

    def __add__(self, other: "Sum | _Number") -> "Sum":
        if not isinstance(other, Sum):
            return Sum(self.terms, self.g, self.constant + _number(other))
        if self.g.size != other.g.size:
            raise ValueError(
                f"One sum has {self.g.size} variables, but another has {other.g.size}."
            )
        terms = self.terms + other.terms
        return Sum(terms, self.g + other.g, self.constant + other.constant)

    def __mul__(self, factor: _Number) -> "Sum":
        factor = _number(factor)
        if self.terms:
            factor = _nonnegative(factor)
        terms = (dataclasses.replace(t, weights=factor * t.weights) for t in self.terms)
        return Sum(tuple(terms), self.g * factor, self.constant * factor)

    def __neg__(self) -> "Sum":
        return self * -1

    def __sub__(self, other: "Sum | _Number") -> "Sum":
        return self + -other  # pyright: ignore[reportOperatorIssue]

    def __rsub__(self, other: "Sum | _Number") -> "Sum":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
    __le__ = __sub__
    __ge__ = __rsub__

    def __bool__(self) -> bool:
        raise ValueError("A Sum has no truth value: write `a <= f <= b` as two sums.")


def _number(value: Sum | _Number) -> _Number:
    if isinstance(value, Sum) or np.ndim(value) != 0:
        raise ValueError(f"A Sum combines with a number, but got {value!r}.")
    return value


def _nonnegative(weights: _Weights) -> _Weights | Array:
    """The weights. A traced one that is negative becomes NaN, which is invalid input."""
    if is_traced(weights):
        traced = jnp.asarray(weights)
        return jnp.where(traced < 0, jnp.nan, traced)
    values = np.asarray(weights)
    if np.any(values < 0):
        raise ValueError(
            f"A convex term has the negative weight {np.min(values)}, so the sum is not "
            "convex. Such a term may only be minimised, or bounded from above."
        )
    return weights


class SumProblem(DomainProblem):
    """Minimise a `Sum` subject to others being at most zero.

    Each term gets a hidden variable above it, as in Karimi and Tunçel (2018). In the
    solution, `x` holds the user's variables alone. For each constraint, `z` holds its
    multiplier and `s` its slack.

    Args:
        objective: A `Sum`, or the vector of a linear cost.
        constraints: Sums that must not be positive, such as `f <= 1`.
        A_eq: The dense matrix of the equalities `A_eq x = b_eq`.
        b_eq: Their right-hand side.
    """

    _variables: int = eqx.field(static=True)
    _constraints: int = eqx.field(static=True)
    _terms: tuple[_Terms, ...]

    def __init__(
        self,
        objective: Sum | DenseLike,
        constraints: Sequence[Sum] = (),
        *,
        A_eq: DenseLike | None = None,
        b_eq: DenseLike | None = None,
    ):
        objective = objective if isinstance(objective, Sum) else Sum.affine(objective)
        n = objective.g.size
        constraints = _checked_constraints(constraints, n)
        sums = [objective, *constraints]
        terms = tuple(t for function in sums for t in function.terms)
        linear = _linear_parts(sums)
        constants = jnp.stack([function.constant for function in sums])
        epigraph_A, epigraph_b = _epigraph_rows(terms, n, linear.dtype)
        epigraphs = [t.epigraph for t in terms for _ in range(len(t.b))]
        if A_eq is not None:
            A_eq = _widened(A_eq, n, len(epigraphs), linear.dtype)
        super().__init__(
            c=linear[0],
            A=jnp.vstack([-linear[1:], epigraph_A]),
            b=jnp.concatenate([-constants[1:], epigraph_b]),
            sets=[Nonnegative(len(constraints)), *epigraphs],
            A_eq=A_eq,
            b_eq=b_eq,
            offset=constants[0],
        )
        self._variables = n
        self._constraints = len(constraints)
        self._terms = terms

    def _sizes(self) -> dict[str, int]:
        n = self._variables
        m = self._constraints
        return super()._sizes() | dict(x=n, s=m, z=m, z_lb=n, z_ub=n)

    @full_products
    def _lift(self, guess: Guess) -> Guess:
        """Each hidden variable starts at its term's value."""
        affine = jnp.vectorize(
            lambda A, x, b: A @ x + b, signature="(k,n),(n),(k)->(k)"
        )

        def hidden(t: _Terms) -> Float[Array, "*batch terms"]:
            value = t.epigraph.value(affine(t.A, guess.x, t.b))
            return jnp.where(jnp.isfinite(value), value, 0)

        x = jnp.concatenate([guess.x, *map(hidden, self._terms)], axis=-1)
        return Guess(x, y=guess.y)

    @eqx.filter_jit
    def _recover(self, solution: Solution) -> Solution:
        solution = super()._recover(solution)
        sizes = self._sizes()
        cut = {name: getattr(solution, name)[..., :n] for name, n in sizes.items()}
        return dataclasses.replace(solution, **cut)


def _checked_constraints(constraints: Sequence[Sum] | Sum, n: int) -> list[Sum]:
    listed = [constraints] if isinstance(constraints, Sum) else list(constraints)
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Sum) or constraint.g.size != n:
            raise ValueError(
                f"constraints[{index}] must be a Sum of {n} variables, like the "
                f"objective, but is {constraint!r}."
            )
    return listed


def _linear_parts(sums: Sequence[Sum]) -> Float[Array, "sums width"]:
    """A row for each sum: its `g`, and then its weights on its own hidden variables."""
    g = jnp.stack([function.g for function in sums])
    weights = [t.weights for function in sums for t in function.terms]
    weights = jnp.concatenate([jnp.zeros(0, g.dtype), *weights])
    counts = [sum(len(t.b) for t in function.terms) for function in sums]
    sum_of_term = np.repeat(np.arange(len(sums)), counts)
    is_in_sum = sum_of_term == np.arange(len(sums))[:, None]
    return jnp.hstack([g, jnp.where(is_in_sum, weights[None], 0)])


def _epigraph_rows(
    terms: Sequence[_Terms], n: int, dtype: DTypeLike
) -> tuple[Float[Array, "rows width"], Float[Array, " rows"]]:
    """Two rows for each term, and their constants: its argument, and its hidden variable."""
    A = jnp.concatenate([jnp.zeros((0, n), dtype), *(t.A for t in terms)])
    b = jnp.concatenate([jnp.zeros(0, dtype), *(t.b for t in terms)])
    hidden = len(b)
    arguments = jnp.pad(A, ((0, 0), (0, hidden)))
    variables = jnp.eye(hidden, n + hidden, n, dtype=dtype)
    rows = jnp.hstack([arguments, variables]).reshape(2 * hidden, n + hidden)
    return rows, jnp.pad(b[:, None], ((0, 0), (0, 1))).ravel()


def _widened(
    A_eq: DenseLike, n: int, hidden: int, dtype: DTypeLike
) -> Float[Array, "p width"]:
    A_eq = jnp.asarray(A_eq, dtype)
    if A_eq.ndim != 2 or A_eq.shape[1] != n:
        raise ValueError(f"A_eq has shape {A_eq.shape}, but there are {n} variables.")
    return jnp.pad(A_eq, ((0, 0), (0, hidden)))
