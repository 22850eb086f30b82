"""Whether a quadratic cost is convex."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import matrices
from ..matrices import Matrix


def is_convex(P: Matrix | None) -> Bool[Array, ""]:
    """Whether the symmetric `P` is semidefinite, up to the rounding of its entries.

    The margin is never tighter than float32's rounding, in which `P` may have been made.
    """
    if P is None:
        return jnp.array(True)
    diagonal = jnp.abs(matrices.diagonal(P))
    info = jnp.finfo(diagonal.dtype)
    margin = max(1e-6, float(info.eps) ** 0.5)
    shift = margin * diagonal + 100 * info.eps * jnp.max(diagonal) + info.tiny**0.5
    shifted = matrices.to_dense(P) + jnp.diag(shift)
    return jnp.isfinite(jnp.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1])
