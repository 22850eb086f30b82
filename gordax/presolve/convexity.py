"""Whether a quadratic cost is convex."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import tuning
from ..backend.platforms import default_platform
from ..linalg import matrices
from ..linalg.ldl import is_definite
from ..linalg.matrices import Matrix, Triplets, Widened
from ..linalg.matrices.triplets import joined
from ..linalg.quasidefinite import VARIABLE, Quasidefinite
from ..linalg.supernodal import SupernodalLDL
from ..trees import Flag, Scalar, all_finite, while_loop

_LARGEST_DENSE = 300
_MOST_SHIFT = 8
"""In units of the `eps` of the type that `P` came in. The first that is tried is 1/4."""


def convex_shift(P: Matrix, rounding: float, data_eps: float) -> tuple[Scalar, Flag]:
    """The least share of its diagonal that makes up for the `rounding` of `P` to a short
    type, and whether `P` is then as convex as data of this `data_eps` must be."""
    P = jax.lax.stop_gradient(P)
    diagonal = matrices.diagonal(P)
    eps = jnp.finfo(diagonal.dtype).eps
    # Gershgorin's bound on what rounding can do grows with the order.
    most = rounding * min(_MOST_SHIFT, diagonal.size)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        share = jnp.where(state[0] < 0, 0, jnp.maximum(2 * state[0], rounding / 4))
        last = share >= most
        share = jnp.minimum(share, most)
        margin = jnp.where(last, _margin(data_eps), 0)
        convex = _is_convex(shifted(P, share), margin, jnp.where(last, data_eps, eps))
        return share, convex, ~convex & ~last

    start = (-jnp.ones((), diagonal.dtype), jnp.array(False), jnp.array(True))
    share, convex, _ = while_loop(lambda state: state[2], attempt, start, diagonal)
    return share, convex


def shifted(P: Matrix, share: Scalar | float) -> Matrix:
    """`P + share · diag(P)`."""
    if isinstance(P, Widened):
        return Widened(shifted(P.core, share), None, P.shape)  # pyright: ignore
    if isinstance(P, Triplets):
        return P.with_values(P.values * (1 + share * (P.rows == P.columns)))
    return P * (1 + share * jnp.eye(len(P), dtype=P.dtype))  # pyright: ignore


def is_full_rank(P: Matrix, data_eps: float) -> Flag:
    """Whether `P = EᵀE` is definite, but for its empty columns, however `E` was rounded."""
    least = (tuning.ROUNDING * data_eps) ** 2
    return _is_convex(shifted(jax.lax.stop_gradient(P), -least), 0, 0)


def is_convex(P: Matrix | None) -> Flag:
    """Whether the symmetric `P` is semidefinite, up to a relative error in its entries."""
    if P is None:
        return jnp.array(True)
    eps = float(jnp.finfo(matrices.diagonal(P).dtype).eps)
    return _is_convex(P, _margin(eps), eps)


def _margin(eps: float) -> float:
    """At most six digits count, since `P` may come from float32 or from a file."""
    return max(2e-6, eps**0.5)


def _is_convex(P: Matrix, margin: Scalar | float, eps: Scalar | float) -> Flag:
    diagonal = jnp.abs(matrices.diagonal(P))
    info = jnp.finfo(diagonal.dtype)
    n = diagonal.size
    unit = jnp.where(diagonal >= info.tiny, jax.lax.rsqrt(diagonal), 0)
    # Gershgorin's bound on the effect of the rounding, with the diagonal scaled to one.
    spread = jnp.minimum(unit * (matrices.map_entries(jnp.abs, P) @ unit), 100)
    shift = spread * diagonal * margin
    shift += 100 * jnp.max(diagonal) * eps + info.tiny**0.8
    suits_host = n > _LARGEST_DENSE and default_platform() == "cpu"
    if isinstance(P, Triplets) and (P.pattern or suits_host):
        whole = Triplets(shift, np.arange(n), np.arange(n), P.shape)
        half = joined([matrices.half_of(P), whole], n)
        if half.pattern is None:
            return is_definite(half)
        operator = Quasidefinite(half, np.full(n, VARIABLE))
        state = SupernodalLDL().init(operator, dict(reg_factor=0))
        return all_finite([panel.inverse for panel in state.panels])
    matrix = matrices.to_dense(P) + jnp.diag(shift)
    return jnp.isfinite(jnp.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1])
