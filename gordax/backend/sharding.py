"""What an array's type says of how it is spread over devices."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.core import ShapedArray
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array


def is_explicit(arrays: Sequence[Any]) -> bool:
    """Whether any is on a mesh with explicit axes, so that each operation must know it."""
    return any(jax.typeof(array).sharding.mesh.explicit_axes for array in arrays)


def _varying(aval: Any) -> frozenset[Any]:
    # JAX 0.10 renamed it.
    return (
        aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma
    )


def varying_axes(arrays: Sequence[Any]) -> frozenset[Any]:
    """The axes of a `shard_map` along which any of them varies."""
    return frozenset().union(*(_varying(jax.typeof(array)) for array in arrays))


def made_to_vary(array: Any, axes: frozenset[Any]) -> Array:
    if not (missing := tuple(axes - varying_axes([array]))):
        return array
    lax: Any = jax.lax
    if hasattr(lax, "pcast"):
        return lax.pcast(array, missing, to="varying")
    return lax.pvary(array, missing)


def local(aval: Any, leading: int = 0) -> ShapedArray:
    """The type as one device sees it, less so many of its first axes."""
    return ShapedArray(aval.shape[leading:], aval.dtype, aval.weak_type)


def varying_like(aval: Any, model: Any) -> Any:
    if not _varying(model):
        return aval
    name = "manual_axis_type" if hasattr(model, "manual_axis_type") else "vma"
    sharding = NamedSharding(model.sharding.mesh, PartitionSpec(*[None] * aval.ndim))
    return aval.update(sharding=sharding, **{name: getattr(model, name)})


def typed_like(array: Any, aval: Any) -> Any:
    """The array, made to vary along the axes of a `shard_map` that this type does."""
    return made_to_vary(array, _varying(aval)) if _varying(aval) else array
