"""The host's sparse `LDLᵀ`, as a lineax solver."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from ..backend import on_host
from ..shapes import Count, Flag, Scalar
from . import host, matrices
from .definite import Options, Solved
from .matrices import Triplets
from .quasidefinite import VARIABLE, Quasidefinite, SymmetricSolver, verdict


class _Factor(NamedTuple):
    """The matrix travels with its ticket, so that the host may forget a factor."""

    ticket: Count
    values: Float[Array, " entries"]
    places: Int[Array, "2 entries"]
    units: Float[Array, " n"]
    """The signs and the natural sizes of the diagonal."""
    reg_factor: Scalar


class SparseLDL(SymmetricSolver):
    """Sparse `LDLᵀ` by QDLDL (Stellato and others, 2020), for `linear_solver=`.

    On CPU it is the default for one large sparse problem, for heavy fill, and for a
    pattern that is traced. It runs on the host, in a callback, and under `vmap` takes the
    members in turn. The analysis of a pattern is kept for later solves. It does not
    pivot, so the operator must be symmetric and quasi-definite.
    """

    def init(self, operator: lx.AbstractLinearOperator, options: Options) -> _Factor:
        if not lx.is_symmetric(operator):
            raise ValueError("SparseLDL needs an operator that is tagged symmetric.")
        if isinstance(operator, Quasidefinite):
            half = operator.half
            positive = operator.ranks == VARIABLE
        else:
            dense = operator.as_matrix()
            half = matrices.half_of(dense)
            positive = jnp.diagonal(dense) > 0
        half = jax.lax.stop_gradient(half)
        dtype = half.values.dtype
        reg_factor = jnp.asarray(options.get("reg_factor", 1), dtype)
        balance = options.get("balance", 1)
        units = jnp.where(positive, balance, -1 / balance).astype(dtype)
        matrix = (half.values, _places(half), units, reg_factor)
        ticket = on_host(host.factor, (), np.int32, *matrix)
        return _Factor(ticket, *matrix)

    def compute(
        self, state: _Factor, vector: PyTree[Array], options: Options
    ) -> Solved:
        rhs, unravel = ravel_pytree(vector)
        solution = on_host(host.solve, rhs.shape, rhs.dtype, *state, rhs)
        half = Triplets(state.values, *state.places, shape=(rhs.size, rhs.size))
        return unravel(solution), verdict(half, rhs, solution, options), {}


def is_definite(half: Triplets) -> Flag:
    """Whether the symmetric matrix with this half is positive definite."""
    test = functools.partial(host.is_definite, size=half.shape[0])
    return on_host(test, (), np.int32, half.values, _places(half)) > 0


def _places(half: Triplets) -> Int[Array, "2 entries"]:
    return jnp.stack([half.rows, half.columns]).astype(jnp.int32)
