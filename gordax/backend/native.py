"""Routines of machine code that walk tables, such as a sparse factorisation.

A routine is a function `write(frame, *arguments)`, which writes its own code with the tools
of `lanes/emit`. Its arguments are pytrees of arrays, which it sees as `Pointer`s. Their sizes
are data, so one compilation serves every problem.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .composites import Batching, Composite
from .host import on_host
from .lanes.emit.frames import Variant
from .lanes.target import Target

Routine = Callable[..., None]
Operands = TypeVar("Operands")

_MOST_THREADS = 8


@functools.cache
def can_run() -> bool:
    """Whether llvmlite imports. If not, the back end has warned of it."""
    try:
        Target.host()
    except (ImportError, OSError):
        return False
    return True


def threads() -> int:
    """How many a routine may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def run(routine: Routine, *arguments: PyTree[np.ndarray]) -> None:
    """Run it now, on contiguous NumPy arrays, which it may change."""
    from .lanes.native import compiled  # It needs llvmlite.

    arrays, structure = jax.tree.flatten(arguments)
    assert all(array.flags.c_contiguous for array in arrays)
    dtypes = tuple(array.dtype for array in arrays)
    compiled(routine, Variant(structure, dtypes, 1, Target.host())).run(arrays)


def call(
    routine: Routine,
    operands: Operands,
    results: PyTree[jax.ShapeDtypeStruct],
    scratch: PyTree[jax.ShapeDtypeStruct],
    in_jax: Callable[[Operands], PyTree[Array]] | None = None,
) -> PyTree[Array]:
    """`routine(frame, operands, results, scratch)` in a solve. The last two are given as
    types, and start with any values.

    Integer operands must be the same for all members of a batch. Generated code calls the
    routine itself. XLA and derivatives use the same function `in_jax`, if there is one, and
    otherwise XLA calls the routine through Python.
    """
    arrays = [jnp.asarray(array) for array in jax.tree.leaves(operands)]
    types, result_structure = jax.tree.flatten(results)
    written = (*types, *jax.tree.leaves(scratch))
    structure = jax.tree.structure((operands, results, scratch))

    def on_numpy(*arrays: np.ndarray) -> np.ndarray:
        outputs = [np.empty(aval.shape, aval.dtype) for aval in written]
        inputs = map(np.ascontiguousarray, arrays)
        run(routine, *structure.unflatten([*inputs, *outputs]))
        return np.concatenate(outputs[: len(types)])

    def through_python(*arrays: Array) -> list[Array]:
        ends = np.cumsum([aval.size for aval in types])
        return jnp.split(
            on_host(on_numpy, ends[-1:].tolist(), types[0].dtype, *arrays), ends[:-1]
        )

    def decomposition(*arrays: Array) -> list[Array]:
        if in_jax is None:
            return through_python(*arrays)
        return jax.tree.leaves(in_jax(jax.tree.structure(operands).unflatten(arrays)))

    attributes = (("routine", routine), ("structure", structure), ("written", written))
    composite = Composite(
        "native", decomposition, tuple(types), Batching.SEQUENTIAL, attributes
    )
    return result_structure.unflatten(composite(*arrays)[: len(types)])
