"""Whether a parameter's value is what it was declared to be.

CVXPY relies on a declared sign or structure to prove the problem convex, and to build its
conic form. With any other value, that form is another problem.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Inexact, Shaped

Value = Inexact[Array | np.ndarray, "..."]
Flags = Bool[Array | np.ndarray, "..."]

_ROUNDING = 8
"""An entry may be off by this many `eps` of the largest, since it was computed."""
_MATRIX_ROUNDING = 2e-6
"""A matrix may be asymmetric or indefinite by this share, as a rounded product is."""


class Breach(NamedTuple):
    declared: str
    where: Flags
    """For each entry; or, for a property of a whole matrix, alike for all of its entries."""
    is_of_entry: bool = True


def breaches(value: Value, parameter: cp.Parameter, xp: ModuleType) -> Iterator[Breach]:
    """A flag for each thing that was declared. `xp` is NumPy or `jax.numpy`."""
    axes = tuple(range(value.ndim - parameter.ndim, value.ndim))
    finite = xp.where(xp.isfinite(value), value, 0)
    size = xp.max(abs(finite), axes, keepdims=True, initial=0)
    eps = float(np.finfo(value.dtype).eps)
    yield from _of_entries(value, parameter, _ROUNDING * eps * size, xp)
    if not is_hermitian(parameter):
        return
    share = max(_MATRIX_ROUNDING, eps**0.5)
    name = "Hermitian" if parameter.is_complex() else "symmetric"
    yield Breach(name, abs(value - adjoint(value)) > share * size)
    for key, sign, word in (("PSD", 1, "positive"), ("NSD", -1, "negative")):
        if parameter.attributes[key]:
            indefinite = _is_indefinite(sign * finite, share, xp)
            where = xp.broadcast_to(indefinite[..., None, None], value.shape)
            yield Breach(f"{word} semidefinite", where, is_of_entry=False)


def _of_entries(
    value: Value, parameter: cp.Parameter, noise: Value, xp: ModuleType
) -> Iterator[Breach]:
    declared = parameter.attributes
    if declared["nonneg"] or declared["pos"]:
        yield Breach("nonnegative", value.real < -noise)
    if declared["nonpos"] or declared["neg"]:
        yield Breach("nonpositive", value.real > noise)
    if declared["imag"]:
        yield Breach("imaginary", abs(value.real) > noise)
    if declared["diag"]:
        yield Breach(
            "diagonal", ~np.eye(*parameter.shape, dtype=bool) & (abs(value) > noise)
        )
    if parameter.sparse_idx is not None:
        is_outside = np.ones(parameter.shape, bool)
        is_outside[tuple(parameter.sparse_idx)] = False
        yield Breach("zero there", is_outside & (abs(value) > noise))
    if declared["integer"] is True:
        yield Breach("an integer", abs(value - xp.round(value)) > noise)
    if declared["boolean"] is True:
        yield Breach("0 or 1", xp.minimum(abs(value), abs(value - 1)) > noise)
    for sign, limit in zip((-1, 1), parameter.bounds or (), strict=False):
        if isinstance(limit, np.ndarray | float | int):
            beyond = sign * (value - np.asarray(limit, value.dtype))
            yield Breach("within its bounds", beyond > noise)


def is_hermitian(parameter: cp.Parameter) -> bool:
    return any(
        parameter.attributes[k] for k in ("symmetric", "hermitian", "PSD", "NSD")
    )


def as_inexact(value: Shaped[Array | np.ndarray, "..."], dtype: DTypeLike) -> Value:
    """With integers and short floats in `dtype`."""
    is_long = value.dtype.kind in "fc" and value.dtype.itemsize >= 4
    return value if is_long else value.astype(dtype)


def adjoint(value: Value) -> Value:
    return value.swapaxes(-1, -2).conj()


def _is_indefinite(matrix: Value, share: float, xp: ModuleType) -> Flags:
    """With a unit diagonal, so that a small weight beside a large one counts too."""
    diagonal = abs(xp.diagonal(matrix, axis1=-2, axis2=-1))
    eps = float(np.finfo(matrix.dtype).eps)
    least = _ROUNDING * eps / share * xp.max(diagonal, -1, keepdims=True)
    diagonal = diagonal + least
    unit = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    values = xp.linalg.eigvalsh(unit[..., :, None] * matrix * unit[..., None, :])
    return values[..., 0] < -share * abs(values[..., -1])
