"""What the primitive of a solve becomes on each platform."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array

from .sharding import local
from .stacks import with_safe_stacks
from .switch import is_enabled, warn_of_xla
from .tpu import for_tpu

if TYPE_CHECKING:
    from .routine import Routine


def _lowered(function: Callable[..., Any], context: Any, operands: Any) -> Any:
    """The routine was traced for one device, and knows of no `shard_map` around it."""
    types = {
        k: list(map(local, getattr(context, k))) for k in ("avals_in", "avals_out")
    }
    return mlir.lower_fun(function)(context.replace(**types), *operands)


def _through(rewrite: Callable[[Any], Any], routine: "Routine") -> Callable[..., Any]:
    def run(*operands: Array) -> Sequence[Array]:
        return jaxpr_as_fun(rewrite(jax.make_jaxpr(routine.whole)(*operands)))(
            *operands
        )

    return run


def in_lock_step(context: Any, *operands: Any, routine: "Routine") -> Any:
    return _lowered(routine.whole, context, operands)


def on_tpu(context: Any, *operands: Any, routine: "Routine") -> Any:
    return _lowered(_through(for_tpu, routine), context, operands)


def on_cpu(context: Any, *operands: Any, routine: "Routine") -> Any:
    function = _generated(context, routine) if is_enabled() else None
    return _lowered(function or _through(with_safe_stacks, routine), context, operands)


def _generated(context: Any, routine: "Routine") -> Callable[..., Any] | None:
    from .lanes import Axis, Batch, Unsupported

    module = context.module_context
    axes = [Axis(*axis) for axis in routine.axes]
    # An export must run without gordax, and an empty batch takes no time.
    if module.lowering_parameters.for_export or any(axis.size == 0 for axis in axes):
        return None
    if axes and not _is_on_one_device(module.axis_context):
        warn_of_xla("a batch whose sharding is left to the compiler")
        return None
    types = (
        local(aval, sum(axis.operands[k] for axis in axes))
        for k, aval in enumerate(context.avals_in)
    )
    try:
        batch = Batch(*routine.member.traced(tuple(types)), axes)
    except Unsupported as cause:
        warn_of_xla(str(cause))
        return None
    for callback in batch.kernel.callbacks:
        module.add_keepalive(callback)
    return batch


def _is_on_one_device(axes: Any) -> bool:
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) >= set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 0) == 1
