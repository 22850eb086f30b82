"""The operator that both sparse factorisations take."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Int, PyTree

from ..shapes import Scalar
from .definite import Options, Square, Vector
from .matrices import Triplets, diagonal, to_dense

# The ranks of the unknowns. Each kind gets its pivot from those before it.
ROW = 0
VARIABLE = 1
EQUALITY = 2
INEQUALITY = -1
"""A row that may also follow its variables. Where many such rows are active, their weights
would round the cost's curvature away, so minimum degree is left to choose."""

_SOLVED_POWER = 1 / 3
"""A system counts as solved if its relative residual is below `eps` to this power."""
_UPDATE_ROUNDING = 2
"""The update of a pivot may be wrong by this many `eps` of itself."""


class Quasidefinite(lx.AbstractLinearOperator):
    """A symmetric matrix, positive semidefinite on its variables and negative on the rest."""

    half: Triplets
    """The diagonal, and one of each pair of entries off it."""
    _ranks: bytes = eqx.field(static=True, repr=False)

    def __init__(self, half: Triplets, ranks: Int[np.ndarray, " n"]):
        self.half = half
        self._ranks = ranks.astype(np.int8).tobytes()

    @property
    def ranks(self) -> Int[np.ndarray, " n"]:
        return np.frombuffer(self._ranks, np.int8)

    def mv(self, vector: Vector) -> Vector:
        return symmetric_product(self.half, vector)

    def as_matrix(self) -> Square:
        half = to_dense(self.half)
        return half + half.T - jnp.diag(jnp.diagonal(half))

    def transpose(self) -> "Quasidefinite":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.half.shape[:1], self.half.values.dtype)

    out_structure = in_structure


lx.is_symmetric.register(Quasidefinite)(lambda _: True)


class SymmetricSolver(lx.AbstractLinearSolver):
    """A lineax solver whose factor is its own transpose."""

    def transpose(self, state: PyTree, options: Options) -> tuple[PyTree, Options]:
        return state, options

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


def update_rounding(reg_factor: Scalar, dtype: DTypeLike | None = None) -> Scalar:
    """The share of its updates by which a pivot moves away from zero, in the arithmetic of
    this type or else of `reg_factor`."""
    return (
        _UPDATE_ROUNDING * float(jnp.finfo(dtype or reg_factor.dtype).eps) * reg_factor
    )


def symmetric_product(half: Triplets, vector: Vector) -> Vector:
    return half @ vector + half.product(vector, 1) - diagonal(half) * vector


def verdict(half: Triplets, rhs: Vector, x: Vector, options: Options) -> lx.RESULTS:
    """`singular` if `x` leaves a residual, as regularisation makes it do then.

    A caller that refines `x` itself passes the option `refined`, and is not told.
    """
    if options.get("refined"):
        return lx.RESULTS.successful
    allowed = float(jnp.finfo(x.dtype).eps) ** _SOLVED_POWER * jnp.max(jnp.abs(rhs))
    solved = jnp.max(jnp.abs(symmetric_product(half, x) - rhs)) <= allowed
    return lx.RESULTS.where(solved, lx.RESULTS.successful, lx.RESULTS.singular)
