"""Whether a quadratic cost is convex."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import tuning
from ..backend import may_call_routines, native
from ..backend.platforms import default_platform
from ..linalg import matrices
from ..linalg.matrices import Matrix, Triplets, Widened
from ..linalg.matrices.triplets import joined
from ..linalg.quasidefinite import VARIABLE, Quasidefinite
from ..linalg.sparse import SparseLDL
from ..linalg.supernodal import SupernodalLDL
from ..loops import while_loop
from ..reductions import all_finite
from ..shapes import Flag, Scalar

_LARGEST_DENSE = 300
"""A larger sparse cost with no known pattern is factored on the host."""
_LEAST_SHIFT = 1 / 4
_MOST_SHIFT = 8
"""Both are in units of the `eps` of the type that `P` came in."""
_LEAST_ENTRY_ERROR = 2e-6
"""At most six digits of an entry count, since `P` may come from float32 or from a file."""
_MOST_SPREAD = 100
"""The errors of at most this many entries of a row are taken to add up."""
_ZERO_PIVOT = 100
"""A pivot below this multiple of `eps` times the largest diagonal entry counts as zero."""
_LEAST_PIVOT_POWER = 0.8
"""The least normal number, to this power, is a pivot that a zero matrix can be given."""


class _ShiftSearch(NamedTuple):
    share: Scalar
    next_share: Scalar
    is_convex: Flag
    going: Flag


def convex_shift(P: Matrix, rounding: float, data_eps: float) -> tuple[Scalar, Flag]:
    """The least share of its diagonal that makes up for the `rounding` of `P` to a short
    type, and whether `P` is then as convex as data of this `data_eps` must be."""
    P = jax.lax.stop_gradient(P)
    diagonal = matrices.diagonal(P)
    eps = jnp.finfo(diagonal.dtype).eps
    # Gershgorin's bound on what rounding can do grows with the order.
    most = rounding * min(_MOST_SHIFT, diagonal.size)

    def attempt(search: _ShiftSearch) -> _ShiftSearch:
        is_last = search.next_share >= most
        share = jnp.minimum(search.next_share, most)
        entry_error = jnp.where(is_last, _entry_error(data_eps), 0)
        pivot_error = jnp.where(is_last, data_eps, eps)
        is_convex = _is_convex(shifted(P, share), entry_error, pivot_error)
        next_share = jnp.maximum(2 * share, _LEAST_SHIFT * rounding)
        return _ShiftSearch(share, next_share, is_convex, ~is_convex & ~is_last)

    zero = jnp.zeros((), diagonal.dtype)
    first = _ShiftSearch(zero, zero, is_convex=jnp.array(False), going=jnp.array(True))
    last = while_loop(lambda search: search.going, attempt, first, diagonal)
    return last.share, last.is_convex


def shifted(P: Matrix, share: Scalar | float) -> Matrix:
    """`P + share · diag(P)`."""
    if isinstance(P, Widened):
        return Widened(_shifted_core(P.core, share), None, P.shape)
    return _shifted_core(P, share)


def _shifted_core(P: Array | Triplets, share: Scalar | float) -> Array | Triplets:
    if isinstance(P, Triplets):
        return P.with_values(P.values * (1 + share * (P.rows == P.columns)))
    return P * (1 + share * jnp.eye(len(P), dtype=P.dtype))


def is_full_rank(P: Matrix, data_eps: float) -> Flag:
    """Whether `P = EᵀE` is definite, but for its empty columns, however `E` was rounded."""
    least = (tuning.ROUNDING * data_eps) ** 2
    return _is_convex(shifted(jax.lax.stop_gradient(P), -least), entry_error=0, eps=0)


def is_convex(P: Matrix) -> Flag:
    """Whether the symmetric `P` is semidefinite, up to a relative error in its entries."""
    eps = float(jnp.finfo(matrices.diagonal(P).dtype).eps)
    return _is_convex(P, _entry_error(eps), eps)


def _entry_error(eps: float) -> float:
    return max(_LEAST_ENTRY_ERROR, eps**0.5)


def _is_convex(P: Matrix, entry_error: Scalar | float, eps: Scalar | float) -> Flag:
    """Whether `P` is definite once its diagonal allows for that error, and for rounding."""
    diagonal = jnp.abs(matrices.diagonal(P))
    tiny = jnp.finfo(diagonal.dtype).tiny
    unit = jnp.where(diagonal >= tiny, jax.lax.rsqrt(diagonal), 0)
    # Gershgorin's bound on the effect of the errors, with the diagonal scaled to one.
    spread = jnp.minimum(unit * (matrices.map_entries(jnp.abs, P) @ unit), _MOST_SPREAD)
    shift = spread * diagonal * entry_error
    shift += _ZERO_PIVOT * jnp.max(diagonal) * eps + tiny**_LEAST_PIVOT_POWER
    return _has_cholesky_factor(P, shift)


def _has_cholesky_factor(P: Matrix, shift: Float[Array, " n"]) -> Flag:
    """Whether `P + diag(shift)` has one."""
    n = shift.size
    suits_host = n > _LARGEST_DENSE and default_platform() == "cpu" and native.can_run()
    if not (isinstance(P, Triplets) and (P.pattern or suits_host)):
        dense = matrices.to_dense(P) + jnp.diag(shift)
        return jnp.isfinite(jnp.linalg.cholesky(dense, symmetrize_input=False)[-1, -1])
    diagonal = Triplets(shift, np.arange(n), np.arange(n), P.shape)
    half = joined([matrices.half_of(P), diagonal], n)
    is_native = half.pattern is None or may_call_routines()
    solver = SparseLDL() if is_native else SupernodalLDL()
    state = solver.init(Quasidefinite(half, np.full(n, VARIABLE)), {"reg_factor": 0})
    # A pivot that is not positive makes every solution NaN.
    solution, _, _ = solver.compute(state, jnp.zeros_like(shift), {"refined": True})  # pyright: ignore
    return all_finite(solution)
