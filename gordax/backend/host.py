"""A function of NumPy arrays, called from inside a solve."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..unstable import buffer_callback
from .platforms import default_platform
from .switch import composite


def on_host(
    function: Callable[..., Any], shape: Sequence[int], dtype: Any, *arguments: Array
) -> Array:
    """Its one result has this shape and type. No type may be shorter than 32 bits.

    Under `vmap` it is called for one member after another.
    """
    types = [(v.shape, v.dtype) for v in arguments]

    # Floats cross XLA's callbacks as bits, since their thread does not see a
    # `jax.enable_x64` block, and would round them to float32.
    def call(*bits: Any) -> np.ndarray:
        pairs = zip(bits, types, strict=True)
        values = (np.asarray(v).view(kind).reshape(size) for v, (size, kind) in pairs)
        return np.ravel(np.asarray(function(*values), dtype)).view(np.int32)

    def fill(_: Any, out: Any, *bits: Any) -> None:
        np.asarray(out)[:] = call(*bits)

    def through_xla(*arguments: Array) -> list[Array]:
        bits = (jnp.ravel(v).view(np.int32) for v in arguments)
        words = math.prod(shape) * np.dtype(dtype).itemsize // 4
        result = jax.ShapeDtypeStruct((words,), np.int32)
        if default_platform() == "cpu" and buffer_callback is not None:
            # `pure_callback` has a pool thread copy large operands. On one core that may
            # be the thread that it runs on, and it waits for ever.
            found = buffer_callback(fill, result, vmap_method="sequential")(*bits)
        else:
            found = jax.pure_callback(call, result, *bits, vmap_method="sequential")
        return [found.view(dtype).reshape(shape)]

    results = [(shape, dtype)]

    def listed(*arrays):
        return [function(*arrays)]

    return composite(
        "on_host", through_xla, arguments, results, "sequence", function=listed
    )[0]
