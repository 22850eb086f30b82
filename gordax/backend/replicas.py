"""A test that every device runs, with calls to the host of its own.

JAX otherwise calls the host from the first device alone. If that call raised, the other
devices would wait for ever for its result.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, Bool

from ..unstable import (
    IrValue,
    LoweringContext,
    ShapedArray,
    define_primitive,
    lower_fun,
)

Test: TypeAlias = Callable[..., Bool[Array, ""]]


def on_each_device(test: Test, mesh: AbstractMesh, *scalars: Array) -> Bool[Array, ""]:
    """`test(*scalars)`. No `vmap` may map them."""
    return _on_each_device.bind(*scalars, test=test, mesh=mesh)[0]


def _lower(
    context: LoweringContext, *scalars: IrValue, test: Test, mesh: AbstractMesh
) -> Sequence[IrValue]:
    """Only now may `shard_map` take an axis that a `vmap` was split along."""
    replicated = PartitionSpec()
    each = jax.shard_map(
        test, mesh=mesh, in_specs=replicated, out_specs=replicated, check_vma=False
    )
    return lower_fun(each, multiple_results=False)(context, *scalars)


_on_each_device = define_primitive(
    "gordax_on_each_device",
    impl=lambda *scalars, test, mesh: [test(*scalars)],
    abstract_eval=lambda *_, **__: ([ShapedArray((), bool)], frozenset()),
    lowerings={None: _lower},
)
