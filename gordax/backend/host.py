"""A function of NumPy arrays, called from inside a solve."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Int32

from ..unstable import buffer_callback
from .composites import Batching, Composite
from .platforms import default_platform

_WORD = np.dtype(np.int32)


def on_host(
    function: Callable[..., ArrayLike | Sequence[float]],
    shape: Sequence[int],
    dtype: DTypeLike,
    *arguments: Array,
) -> Array:
    """Its one result has this shape and type. No type may be shorter than 32 bits.

    Under `vmap` it is called for one member after another.
    """
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in arguments]

    # Floats cross XLA's callbacks as words, since their thread does not see a
    # `jax.enable_x64` block, and would round them to float32.
    def of_words(*words: ArrayLike) -> Int32[np.ndarray, " words"]:
        values = (
            np.asarray(bits).view(aval.dtype).reshape(aval.shape)
            for bits, aval in zip(words, types, strict=True)
        )
        return np.ravel(np.asarray(function(*values), dtype)).view(_WORD)

    def fill(_context: object, result: ArrayLike, *words: ArrayLike) -> None:
        np.asarray(result)[:] = of_words(*words)

    def through_xla(*arguments: Array) -> list[Array]:
        words = [jnp.ravel(v).view(_WORD) for v in arguments]
        count = math.prod(shape) * np.dtype(dtype).itemsize // _WORD.itemsize
        aval = jax.ShapeDtypeStruct((count,), _WORD)
        if default_platform() == "cpu" and buffer_callback is not None:
            # `pure_callback` has a pool thread copy large operands. On one core that may
            # be the thread that it runs on, and it waits for ever.
            result = buffer_callback(fill, aval, vmap_method="sequential")(*words)
        else:
            result = jax.pure_callback(of_words, aval, *words, vmap_method="sequential")
        return [result.view(dtype).reshape(shape)]

    def of_arrays(*arrays: np.ndarray) -> list[ArrayLike | Sequence[float]]:
        return [function(*arrays)]

    call = Composite(
        "on_host",
        through_xla,
        (jax.ShapeDtypeStruct(shape, dtype),),
        Batching.SEQUENTIAL,
        attributes=(("function", of_arrays),),
    )
    return call(*arguments)[0]
