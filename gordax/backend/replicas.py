"""A test that every device runs, with calls to the host of its own.

JAX otherwise calls the host from the first device alone. If that call raised, the other
devices would wait for ever for its result.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool


def on_each_device(
    test: Callable[..., Bool[Array, ""]], mesh: Any, *scalars: Array
) -> Bool[Array, ""]:
    """`test(*scalars)`. No `vmap` may map them."""
    return _replicas_p.bind(*scalars, test=test, mesh=mesh)


def _lower(context: Any, *scalars: Any, test: Callable[..., Array], mesh: Any) -> Any:
    """Only now may `shard_map` take an axis that a `vmap` was split along."""
    whole = PartitionSpec()
    each = jax.shard_map(
        test, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return mlir.lower_fun(each, multiple_results=False)(context, *scalars)


_replicas_p = Primitive("gordax_on_each_device")
_replicas_p.def_impl(lambda *scalars, test, mesh: test(*scalars))
_replicas_p.def_abstract_eval(lambda *_, **__: ShapedArray((), bool))
mlir.register_lowering(_replicas_p, _lower)
