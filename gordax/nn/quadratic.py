"""A quadratic program with learned data, after OptNet (Amos and Kolter, 2017)."""

import math
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray, PyTree

from .. import Problem, Solution, solve
from ..model.squares import Squares
from ..trees import with_fields
from .base import Layer, checked_input
from .options import CallOptions, SolveOptions, fixed_options

_LEAST_SLACK = 1e-3
"""That of the centre, which keeps an interior in float32 too."""
_LEAST_SHARE = 1e-3
"""Between two bounds, the centre keeps this share of their distance from each."""


class QuadraticLayer(Layer):
    """The layer `x ↦ argmin ½yᵀPy − xᵀy` subject to `Ay = b`, `Gy ≤ h`, `lb ≤ y ≤ ub`.

    Whatever the weights, the problem is strictly convex and strictly feasible:
    `P = root rootᵀ + curvature·I`, and `b` and `h` are set so that a learned centre
    satisfies every constraint with room to spare. `problem(x)` shows the data.

    Args:
        size: The length of the input and of the output.
        equalities: The number of learned rows of `A`.
        inequalities: The number of learned rows of `G`.
        lb: A fixed lower bound on every entry of the output.
        ub: A fixed upper bound, likewise.
        curvature: The least eigenvalue of `P`.
        rank: The number of columns of `root`; `size` by default. With 0, `P` is fixed.
        gap: The duality gap of the output, or `None` to solve to tolerance.
        dtype: The type of the weights; JAX's default float by default.
        key: The source of the initial weights.
        options: Other arguments of `gordax.solve`, such as `solver` and `throw`.
    """

    # Saved files hold these five arrays, in this order.
    root: Float[Array, "size rank"]
    A: Float[Array, "equalities size"]
    G: Float[Array, "inequalities size"]
    centre: Float[Array, " size"]
    """A feasible point, before it is squeezed between the bounds."""
    slack: Float[Array, " inequalities"]
    """The slack at that point, before it is made positive."""
    lb: float | None = eqx.field(static=True)
    ub: float | None = eqx.field(static=True)
    curvature: float = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        equalities: int = 0,
        inequalities: int = 0,
        *,
        lb: float | None = None,
        ub: float | None = None,
        curvature: float = 0.1,
        rank: int | None = None,
        gap: float | None = 1e-2,
        dtype: DTypeLike | None = None,
        key: PRNGKeyArray,
        **options: Unpack[SolveOptions],
    ):
        rank = size if rank is None else rank
        if size < 1 or min(equalities, inequalities, rank) < 0:
            raise ValueError(
                "size must be positive and equalities, inequalities and rank at least "
                f"0, but they are {size}, {equalities}, {inequalities} and {rank}."
            )
        if equalities >= size:
            raise ValueError(
                f"{equalities} equalities leave none of the {size} outputs free."
            )
        if not curvature > 0:
            raise ValueError(f"curvature must be positive, but is {curvature}.")
        low = -math.inf if lb is None else float(lb)
        high = math.inf if ub is None else float(ub)
        if not low < high:
            raise ValueError(f"lb must be below ub, but they are {lb} and {ub}.")
        self.lb = low if math.isfinite(low) else None
        self.ub = high if math.isfinite(high) else None
        self.curvature = float(curvature)
        dtype = dtype or float
        self.root = jnp.eye(size, rank, dtype=dtype)
        rows = jax.random.normal(key, (equalities + inequalities, size), dtype)
        self.A, self.G = jnp.split(rows / math.sqrt(size), [equalities])
        self.centre = jnp.zeros(size, dtype)
        self.slack = jnp.zeros(inequalities, dtype)
        self.options = fixed_options(gap, options)

    def problem(self, *inputs: PyTree) -> Problem:
        return self._unformed(*inputs)._formed()

    def solve(self, *inputs: PyTree, **options: Unpack[CallOptions]) -> Solution:
        """The whole solution. `options` override those of the layer."""
        return solve(self._unformed(*inputs), **self._overridden(options))

    def _unformed(self, x: Float[ArrayLike, " size"]) -> Problem:
        """With `root` as a square, since its product would round the curvature away."""
        size, rank = self.root.shape
        centre = self._feasible_point()
        c = -checked_input(x, size)
        P = self.curvature * jnp.eye(size, dtype=centre.dtype)
        # A GPU's default precision would round away the centre's margin.
        with jax.default_matmul_precision("highest"):
            b = self.A @ centre
            h = self.G @ centre + _positive(self.slack)
        problem = Problem(c, P=P, A=self.A, b=b, G=self.G, h=h, lb=self.lb, ub=self.ub)
        if not rank:
            return problem
        zeros = jnp.zeros(rank, problem.c.dtype)
        squares = Squares(
            E=self.root.T.astype(zeros.dtype), e=zeros, W=zeros + 1, q=zeros
        )
        return with_fields(problem, _squares=squares)

    def _feasible_point(self) -> Float[Array, " size"]:
        if self.lb is None:
            return self.centre if self.ub is None else self.ub - _positive(-self.centre)
        if self.ub is None:
            return self.lb + _positive(self.centre)
        share = _LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * jax.nn.sigmoid(self.centre)
        return self.lb + (self.ub - self.lb) * share


def _positive(value: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.nn.softplus(value) + _LEAST_SLACK
