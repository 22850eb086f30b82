"""Whether the matrix of a `psd` constraint is symmetric for all values of the variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .polynomial import Term
from .polynomial.values import Value, is_constant, module_of, taken

ADVICE = (
    "For a symmetric variable use gordax.Symmetric. To constrain only the symmetric "
    "part of M, pass (M + M.T) / 2."
)


def asymmetry(matrix: Term, dtype: np.dtype) -> tuple[str, Bool[Array, ""] | None]:
    """A pair of entries that differ, if that is known now. Or else a traced flag for it.

    They may differ by half the digits of the largest, as rounding can make them.
    """
    mirror = np.swapaxes(matrix.places, -1, -2)
    coefficients = matrix.coefficients
    linear = coefficients - coefficients.take(mirror).conj()
    flat = matrix.constant.ravel()
    constant = flat - taken(flat, mirror.ravel()).conj()
    if not is_constant(coefficients.values) and linear.size > coefficients.size:
        alone = np.flatnonzero(linear.counts > coefficients.counts)
        return _entries(matrix, int(alone[0])), None

    tolerance = float(np.finfo(dtype).eps) ** 0.5
    flag = None
    slope = _largest(coefficients.values)
    checks = (
        (linear.values, linear.rows, slope),
        (constant, np.arange(flat.size), _largest(flat) + tolerance * slope),
    )
    for errors, rows, size in checks:
        differs = abs(errors) > tolerance * size
        if not is_constant(differs):
            flag = jnp.any(differs) if flag is None else flag | jnp.any(differs)
        elif differs.any():
            return _entries(matrix, int(rows[differs.argmax()])), None
    return "", flag


def _largest(values: Value) -> Array | float:
    values = values if is_constant(values) else jax.lax.stop_gradient(values)
    largest = module_of(values).max(abs(values), initial=0)
    return float(largest) if is_constant(values) else largest


def _entries(matrix: Term, place: int) -> str:
    *lead, i, j = map(int, np.unravel_index(place, matrix.shape))
    return f"its entries {[*lead, i, j]} and {[*lead, j, i]} differ"
