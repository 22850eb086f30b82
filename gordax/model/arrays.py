"""From the data that a user passes to arrays of one float type, with matching shapes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..cones import Product
from ..linalg import matrices
from ..linalg.matrices import DenseLike, MatrixLike, Stored

Shape: TypeAlias = tuple[int, ...]
Sides: TypeAlias = Sequence[tuple[str, str]]
"""Pairs of names: a matrix, and a vector that has an entry for each of its rows."""


def as_arrays(
    fields: Mapping[str, MatrixLike | None],
) -> tuple[dict[str, Stored], np.dtype]:
    """Convert the values that are present to their common float type.

    Python numbers and integer arrays take the type of the other data.
    """
    accepted = {k: matrices.accept(v) for k, v in fields.items() if v is not None}
    dtype = _common_type(accepted)
    data = {}
    for name, value in accepted.items():
        try:
            data[name] = matrices.store(value, dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is not an array of numbers: {error}") from None
    return data, dtype


def as_dense_arrays(
    fields: Mapping[str, DenseLike | None],
) -> tuple[dict[str, Array], np.dtype]:
    """`as_arrays`, for values that may not be sparse."""
    data, dtype = as_arrays(fields)
    return {name: dense(name, value) for name, value in data.items()}, dtype


def dense(name: str, value: Stored) -> Array:
    """A converted value that may not be sparse."""
    if not isinstance(value, jax.Array):
        raise ValueError(f"{name} must be a dense array, but is sparse.")
    return value


def _common_type(fields: Mapping[str, MatrixLike]) -> np.dtype:
    dtypes = []
    for name, value in fields.items():
        leaves = [value] if hasattr(value, "dtype") else jax.tree.leaves(value)
        for leaf in leaves:
            dtype = getattr(leaf, "dtype", None)
            if isinstance(leaf, complex) or (dtype is not None and dtype.kind == "c"):
                raise ValueError(f"{name} must be real, but is complex.")
            is_weak = getattr(leaf, "weak_type", False)
            if (
                dtype is not None
                and jnp.issubdtype(dtype, jnp.floating)
                and not is_weak
            ):
                dtypes.append(dtype)
    is_double = not dtypes or any(dtype.itemsize > 4 for dtype in dtypes)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def check_shapes(
    data: Mapping[str, Stored], ranks: dict[str, int], sides: Sides
) -> None:
    """`ranks` gives the number of axes of each field that is not batched."""
    shapes = {name: tuple(value.shape) for name, value in data.items()}
    _check_ranks(shapes, ranks)
    _check_columns(shapes, ranks)
    _check_rows(shapes, sides)
    _check_batches(shapes, ranks)


def _check_ranks(shapes: dict[str, Shape], ranks: dict[str, int]) -> None:
    for name, shape in shapes.items():
        if len(shape) - ranks[name] not in (0, 1):
            raise ValueError(
                f"{name} must have {ranks[name]} axes, or one more for a batch, "
                f"but has shape {shape}."
            )


def _check_columns(shapes: dict[str, Shape], ranks: dict[str, int]) -> None:
    n = shapes["c"][-1]
    for name, shape in shapes.items():
        if (ranks[name] == 2 or name in ("lb", "ub")) and shape[-1] != n:
            unit = "columns" if ranks[name] == 2 else "entries"
            raise ValueError(f"{name} has {shape[-1]} {unit}, but c has {n} entries.")
    if "P" in shapes and shapes["P"][-2] != n:
        raise ValueError(f"P has {shapes['P'][-2]} rows, but c has {n} entries.")


def _check_rows(shapes: dict[str, Shape], sides: Sides) -> None:
    for matrix, side in sides:
        if side not in shapes:
            # A two-sided row may lack any of its vectors.
            if matrix in shapes and matrix != "C":
                raise ValueError(f"{matrix} is given without {side}.")
            continue
        if matrix not in shapes:
            raise ValueError(f"{side} is given without {matrix}.")
        size = shapes[side][-1]
        rows = shapes[matrix][-2]
        if size != rows:
            raise ValueError(
                f"{side} has {size} entries, but {matrix} has {rows} rows."
            )


def _check_batches(shapes: dict[str, Shape], ranks: dict[str, int]) -> None:
    batches = {k: shape[0] for k, shape in shapes.items() if len(shape) > ranks[k]}
    if len(set(batches.values())) > 1:
        sizes = ", ".join(f"{name} has {size}" for name, size in batches.items())
        raise ValueError(f"The batch sizes differ: {sizes}.")


def batch_of(problem: eqx.Module, ranks: dict[str, int], cones: Product) -> Shape:
    """The leading axis that some field, or some parameter of a cone, has."""
    fields = [(getattr(problem, name), rank) for name, rank in ranks.items()]
    for stack in cones.stacks:
        fields.extend(zip(stack.parameters, stack.ranks, strict=True))
    shapes = (v.shape[: len(v.shape) - rank] for v, rank in fields if v is not None)
    return max(shapes, key=len)
