"""Whether a quadratic cost is convex."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import matrices
from ..matrices import Matrix, Triplets
from .ldl import is_definite

_LARGEST_DENSE = 300


def is_convex(P: Matrix | None) -> Bool[Array, ""]:
    """Whether the symmetric `P` is semidefinite, up to the rounding of its entries.

    The margin allows for six digits, since `P` may come from float32 or from a file.
    """
    if P is None:
        return jnp.array(True)
    diagonal = jnp.abs(matrices.diagonal(P))
    info, n = jnp.finfo(diagonal.dtype), diagonal.size
    margin = max(2e-6, float(info.eps) ** 0.5)
    unit = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
    # Gershgorin's bound on the effect of the rounding, with the diagonal scaled to one.
    margin *= jnp.minimum(unit * (matrices.map_entries(jnp.abs, P) @ unit), 100)
    shift = margin * diagonal + 100 * info.eps * jnp.max(diagonal) + info.tiny**0.5
    if (
        isinstance(P, Triplets)
        and n > _LARGEST_DENSE
        and jax.default_backend() == "cpu"
    ):
        half = matrices.half_of(P)
        i, j = (jnp.append(k, jnp.arange(n)) for k in (half.rows, half.columns))
        return is_definite(Triplets(jnp.append(half.values, shift), i, j, P.shape))
    shifted = matrices.to_dense(P) + jnp.diag(shift)
    return jnp.isfinite(jnp.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1])
