"""The Newton system that every solver and the derivative share."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from .. import trees, tuning
from ..backend import repeat
from ..cones.product import ProductMetric
from ..linalg.matrices import product, transposed_product
from ..presolve import Equations, Point, Program, ProximalWeights, joined
from ..trees import Scalar, advance, choose, largest, tied, times, zeros_like

_REFINEMENT_MAX_ROUNDS = 6
"""The most rounds of iterative refinement after the first solve."""


class Factored(eqx.Module):
    """A factorisation of the symmetric system, for a metric `H`,

    P dx + Aᵀdy + Gᵀdz = rhs.x         G dx + ds = rhs.z
    A dx               = rhs.y         dz + H ds = rhs.s
    """

    program: Program
    metric: ProductMetric

    @abc.abstractmethod
    def solve(self, rhs: Point) -> Point:
        """Solve the regularised system. A failed factorisation gives NaN."""

    def delta(self) -> Float[Array, " p"]:
        """The dual regularisation: `solve` has `A dx − δ dy = rhs.y`."""
        return jnp.zeros_like(self.program.b)

    @property
    def has_exact_rows(self) -> bool:
        """Whether `solve` takes `ds` from `G dx + ds = rhs.z`, which then has no defect."""
        return True

    def defect(self, rhs: Point, d: Point) -> Point:
        """The residual of the KKT system: `rhs` minus the matrix times `d`. That of the
        last equation is always zero."""
        program = self.program
        dx = d.x
        dual = program.quadratic(dx) + transposed_product(program.A, d.y)
        dual += program.rows_t(d.z)
        rows = rhs.z if self.has_exact_rows else program.rows(dx) + d.s
        left = rhs.vector - joined(dual, product(program.A, dx), rows)
        return d.holding(left, jnp.zeros_like(left))

    def refine(self, rhs: Point, d: Point | None, allowed: Equations | None) -> Point:
        """Iterative refinement of `d`. It stops when each residual is within `allowed` or
        is rounding error, or when a round fails to halve them.

        Refining the whole system, not the reduced one, is what recovers the digits of
        `dz` that a large `H` costs.
        """
        rounding = tuning.ROUNDING / 2 * self.program.eps

        def measure(d: Point) -> tuple[Point, Array]:
            defect = self.defect(rhs, d)
            if allowed is not None:
                return defect, largest(defect.vector / allowed)
            primal = largest(d.x, rhs.y, rhs.z)
            dual = largest(d.y, d.z, rhs.x)
            if self.program.P is not None:
                dual += primal
            tiny = self.program.masked_dual
            rows = largest(defect.y, defect.z) / (rounding * primal + tiny)
            columns = largest(defect.x) / (rounding * dual + tiny)
            return defect, jnp.maximum(rows, columns)

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            d, defect, error, _, count = state
            so_far = choose(count > 0, d, zeros_like(d))
            better = advance(so_far, 1.0, self.solve(defect))
            defect, left = measure(better)
            more = (left > 1) & (left < error / 2) & (count < _REFINEMENT_MAX_ROUNDS)
            return choose(left < error, better, d), defect, left, more, count + 1

        if d is None:
            # The first solve then happens in the loop, and is compiled only once.
            error = jnp.inf + largest(rhs)
            start = (times(jnp.nan, rhs), rhs, error, True, 0)
        else:
            defect, error = measure(d)
            start = (d, defect, error, error > 1, 1)
        return trees.while_loop(lambda state: state[3], improve, start, error)[0]

    def solve_refined(self, rhs: Point) -> Point:
        """Solve to working precision."""
        return self.refine(rhs, None, None)

    def solve_repeatedly(self, rhs: Point, solves: int) -> Point:
        """Refine a fixed number of times, which keeps the result linear in `rhs`."""

        def improve(k: Array, state: tuple[Point, Point]) -> tuple[Point, Point]:
            so_far = choose(k > 0, state[0], zeros_like(rhs))
            d = advance(so_far, 1.0, self.solve(state[1]))
            return d, self.defect(rhs, d)

        # The start must vary wherever the factor does, or `shard_map` refuses the loop.
        rhs = tied(rhs, self.metric.root(rhs.z))
        return repeat(solves, improve, (rhs, rhs))[0]


class NewtonSystem(eqx.Module):
    """What is known of the system before the metric is. It stays out of the loop."""

    program: Program
    solver: lx.AbstractLinearSolver
    is_small: bool = eqx.field(static=True)
    """Whether a solve is so cheap that testing its residual would cost more."""
    has_spare_digits: bool = eqx.field(static=True)
    """Whether it factors with twice the digits of the program's type."""

    def factor(
        self,
        metric: ProductMetric,
        reg_factor: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
        penalty: ProximalWeights | None = None,
    ) -> Factored:
        """Factor once. `reg_factor` is the regularisation factor, which multiplies `ρ` and `δ`.

        A point `near` the solution, and the rows' `penalty` there, let the system share the
        regularisation fairly. By default every row has the penalty 1.
        """
        if penalty is None:
            penalty = ProximalWeights(
                *map(jnp.ones_like, (self.program.b, self.program.h))
            )
        return self._factor(metric, jnp.asarray(reg_factor), near, penalty)

    @abc.abstractmethod
    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        """`factor`, with its defaults filled in."""
