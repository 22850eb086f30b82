"""What an array's type says of how it is spread over devices."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..unstable import AbstractValue, ShapedArray
from .flat import Flattened, Item, Result, arrays_of
from .jaxprs import as_array_type

AxisNames: TypeAlias = frozenset[Hashable]


def is_explicit(arrays: Sequence[ArrayLike]) -> bool:
    """Whether any is on a mesh with explicit axes, so that each operation must know it."""
    return any(_mesh_in_type(array).explicit_axes for array in arrays)


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh that is in force, or else that in the type of a leaf. It may be empty."""
    ambient = jax.sharding.get_abstract_mesh()
    arrays = (v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array))
    meshes = (ambient, *map(_mesh_in_type, arrays))
    return next((mesh for mesh in meshes if not mesh.empty), ambient)


def _mesh_in_type(array: ArrayLike) -> AbstractMesh:
    return jax.typeof(array).sharding.mesh


def with_auto_axes(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function` of the arguments, as if any explicit axes of their mesh were automatic.

    On an explicit axis JAX refuses to join a sharded array to a constant. The results
    are not split, except along the axis of a `vmap` around this.
    """
    arrays = arrays_of(arguments)
    mesh = next((v for v in map(_mesh_in_type, arrays) if v.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    flat = Flattened(function, arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.sharding.auto_axes(
            flat, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )(*arrays)
    return flat.unflatten(jax.tree.leaves(results))


def _varying(aval: ShapedArray) -> AxisNames:
    # JAX 0.10 renamed it.
    if hasattr(aval, "manual_axis_type"):
        return aval.manual_axis_type.varying
    return aval.vma  # pyright: ignore


def varying_axes(arrays: Sequence[object]) -> AxisNames:
    """The axes of a `shard_map` along which any of them varies."""
    return frozenset().union(*(_varying(jax.typeof(array)) for array in arrays))


def made_to_vary(array: Item, axes: AxisNames) -> Item:
    missing = tuple(axes - varying_axes([array]))
    if not missing:
        return array
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, missing, to="varying")
    return jax.lax.pvary(array, missing)  # pyright: ignore


def typed_like(array: Item, aval: ShapedArray) -> Item:
    """The array, made to vary along the axes of a `shard_map` that this type does."""
    axes = _varying(aval)
    return made_to_vary(array, axes) if axes else array


def local(aval: AbstractValue, leading: int = 0) -> ShapedArray:
    """The type as one device sees it, less so many of its first axes."""
    aval = as_array_type(aval)
    return ShapedArray(aval.shape[leading:], aval.dtype, aval.weak_type)


def varying_like(aval: ShapedArray, model: ShapedArray) -> ShapedArray:
    """The type, varying along the axes of a `shard_map` that the model does."""
    if not _varying(model):
        return aval
    name = "manual_axis_type" if hasattr(model, "manual_axis_type") else "vma"
    sharding = NamedSharding(model.sharding.mesh, PartitionSpec(*[None] * aval.ndim))
    return aval.update(sharding=sharding, **{name: getattr(model, name)})
