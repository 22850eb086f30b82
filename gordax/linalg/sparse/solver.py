"""The factorisation as a lineax solver."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from ...backend import native, on_host
from ...backend.precision import in_float64
from ...shapes import Count, Indices, Scalar
from .. import matrices
from ..definite import Options, Solved, Vector
from ..matrices import Triplets
from ..quasidefinite import (
    EQUALITY,
    VARIABLE,
    Quasidefinite,
    SymmetricSolver,
    update_rounding,
    verdict,
)
from . import factorisation, host, substitution
from .analysis import Analysis, analysis_of
from .factorisation import Factor, Matrix


class _Known(eqx.Module):
    """The factor of a pattern that is known while the function is traced."""

    half: Triplets
    factor: Factor[Array]
    analysis: Analysis = eqx.field(static=True)

    @staticmethod
    def of(half: Triplets, ranks: Indices, options: Options) -> "_Known":
        assert half.pattern is not None
        analysis = analysis_of(half.pattern, ranks)

        def factored(
            values: Float[Array, " entries"], reg_factor: Scalar
        ) -> Factor[Array]:
            matrix = Matrix.of(analysis, values, update_rounding(reg_factor)[None])
            result = Factor.types(analysis, values.dtype)
            scratch = factorisation.Scratch.types(analysis, values.dtype)
            return native.call(factorisation.factor, matrix, result, scratch)

        operands = half.values, _reg_factor(half, options)
        factor = (
            in_float64(factored, *operands)
            if options.get("wide")
            else factored(*operands)
        )
        return _Known(half, factor, analysis)

    def solve(self, rhs: Vector) -> Vector:
        system = substitution.System(self.analysis.panels, self.factor, rhs)  # pyright: ignore
        result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        scratch = substitution.Scratch.types(self.analysis, rhs.dtype)
        return native.call(substitution.solve, system, result, scratch)


class _OnHost(NamedTuple):
    """The matrix travels with its ticket, so that the host may forget a factor."""

    ticket: Count
    values: Float[Array, " entries"]
    places: Int[Array, "2 entries"]
    ranks: Int[Array, " n"]
    share: Scalar

    @staticmethod
    def of(
        half: Triplets, ranks: Int[Array | np.ndarray, " n"], options: Options
    ) -> "_OnHost":
        places = jnp.stack([half.rows, half.columns]).astype(jnp.int32)
        share = update_rounding(_reg_factor(half, options), np.float64)
        matrix = half.values, places, jnp.asarray(ranks, jnp.int32), share
        return _OnHost(on_host(host.factor, (), np.int32, *matrix), *matrix)

    @property
    def half(self) -> Triplets:
        return Triplets(
            self.values, *self.places, shape=(self.ranks.size, self.ranks.size)
        )

    def solve(self, rhs: Vector) -> Vector:
        return on_host(host.solve, rhs.shape, rhs.dtype, *self, rhs)


def _reg_factor(half: Triplets, options: Options) -> Scalar:
    return jnp.asarray(options.get("reg_factor", 1), half.values.dtype)


class SparseLDL(SymmetricSolver):
    """Sparse `LDLᵀ` in machine code, for `linear_solver=`.

    On a CPU it is the default wherever it costs less than a dense factorisation. It takes a
    batch in SIMD lanes, and one large matrix on several cores. With a pattern that is
    traced, or on another device, it runs on the host, in a callback. It does not pivot, so
    the operator must be symmetric and quasi-definite.
    """

    def init(
        self, operator: lx.AbstractLinearOperator, options: Options
    ) -> _Known | _OnHost:
        if not lx.is_symmetric(operator):
            raise ValueError("SparseLDL needs an operator that is tagged symmetric.")
        if not isinstance(operator, Quasidefinite):
            dense = jax.lax.stop_gradient(operator.as_matrix())
            ranks = jnp.where(jnp.diagonal(dense) > 0, VARIABLE, EQUALITY)
            return _OnHost.of(matrices.half_of(dense), ranks, options)
        half = jax.lax.stop_gradient(operator.half)
        kind = _OnHost if half.pattern is None else _Known
        return kind.of(half, operator.ranks, options)

    def compute(
        self, state: _Known | _OnHost, vector: PyTree[Array], options: Options
    ) -> Solved:
        rhs, unravel = ravel_pytree(vector)
        solution = state.solve(rhs)
        return unravel(solution), verdict(state.half, rhs, solution, options), {}
