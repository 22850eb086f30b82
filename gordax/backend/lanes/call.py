"""A batch of one jaxpr, as a call of generated code from a JAX program."""

import math
import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from ...unstable import ClosedJaxpr, ShapedArray
from ..batched import BatchAxis
from ..flat import Item, Mask
from ..jaxprs import types_of
from .compiler import Kernel, generate
from .emit.handler import HANDLER_NAME
from .errors import Unsupported
from .runtime import cache, ffi, jit
from .signature import Access, Indexed, Signature
from .target import Target

_MIN_PARTIAL_SUMS = 8
_MAX_PARTIAL_SUMS = 128
"""How many chunks a batch has if it adds up a result. Each has a sum of its own, so that the
total does not depend on which thread took which."""
_PARTIAL_SUM_BYTES = 2**24
"""Between those limits, the partial sums take this much memory."""


class _Loaded(NamedTuple):
    ffi_name: str
    kernel: Kernel


_loaded = weakref.WeakKeyDictionary[ClosedJaxpr, dict[Signature, _Loaded]]()
_lock = threading.RLock()


def _load(program: ClosedJaxpr, signature: Signature) -> _Loaded:
    with _lock:
        by_signature = _loaded.setdefault(program, {})
        if signature not in by_signature:
            target = Target.host()
            kernel = generate(program, signature, target)
            by_signature[signature] = _Loaded(_register(kernel, target), kernel)
        return by_signature[signature]


def _register(kernel: Kernel, target: Target) -> str:
    """The kernel's name in XLA. Equal programs have equal text, and so share machine code."""
    text = kernel.module.text
    name = f"gordax_lanes_{cache.key_of(text, target)[:32]}"
    if not ffi.is_registered(name):
        engine = jit.load(cache.compiled(text, target), kernel.module.externals, target)
        ffi.register(name, engine.get_function_address(HANDLER_NAME), engine)
    return name


class _Result(NamedTuple):
    aval: ShapedArray
    has_axis: Mask | None
    """For each axis of the batch; `None` if the result is not wanted."""

    @property
    def is_wanted(self) -> bool:
        return self.has_axis is not None

    @property
    def is_summed(self) -> bool:
        """Whether the kernel adds it up. XLA sums one that keeps some of the axes."""
        return bool(self.has_axis) and not any(self.has_axis)

    @property
    def access(self) -> Access:
        return Access.SHARED if self.is_summed else Access.PER_MEMBER

    def total(self, array: Array) -> Array:
        """The kernel's array, summed over the axes of the batch that the result lacks."""
        if self.is_summed:
            return array.sum(0)
        lacking = [k for k, flag in enumerate(self.has_axis or ()) if not flag]
        return array.sum(lacking) if lacking else array


def _per_part(types: Sequence[ShapedArray], items: Iterable[Item]) -> tuple[Item, ...]:
    """An item for each array, repeated for the two parts of a complex one."""
    repeated = []
    for aval, item in zip(types, items, strict=True):
        repeated += [item, item] if aval.dtype.kind == "c" else [item]
    return tuple(repeated)


class KernelCall:
    """A function that runs `program` for each member. The `axes` lead in each array.

    It returns the `wanted` ones of the program's results. The code computes all, so that it
    serves whichever are wanted.

    Raises:
        Unsupported: If the generator cannot take the program.
    """

    def __init__(
        self, program: ClosedJaxpr, wanted: Sequence[int], axes: Sequence[BatchAxis]
    ):
        self._batch_shape = [axis.size for axis in axes]
        self._members = math.prod(self._batch_shape)
        if not 0 < self._members <= np.iinfo(np.int32).max:
            raise Unsupported("a batch of that size")

        self._result_types = types_of(program.jaxpr.outvars)
        has_axis = {k: [axis.results[j] for axis in axes] for j, k in enumerate(wanted)}
        self._results = [
            _Result(aval, has_axis.get(k)) for k, aval in enumerate(self._result_types)
        ]

        operand_types = types_of(program.jaxpr.invars)
        self._table_axes: list[Mask] = []
        """For each table of rows, the axes of the operands that use it."""
        accesses = [
            self._access([axis.operands[k] for axis in axes])
            for k in range(len(operand_types))
        ]
        signature = Signature(
            operands=_per_part(operand_types, accesses),
            results=_per_part(self._result_types, (v.access for v in self._results)),
            is_batched=bool(axes),
        )
        self._ffi_name, self.kernel = _load(program, signature)

    def _access(self, has_axis: Mask) -> Access | Indexed:
        if all(has_axis):
            return Access.PER_MEMBER
        if not any(has_axis):
            return Access.SHARED
        if has_axis not in self._table_axes:
            self._table_axes.append(has_axis)
        return Indexed(self._table_axes.index(has_axis))

    def __call__(self, *operands: Array) -> list[Array]:
        chunk_size = self._chunk_size()
        is_wanted = _per_part(self._result_types, (v.is_wanted for v in self._results))
        header = np.array([self._members, chunk_size, *is_wanted], np.int32)
        arrays = [header, self.kernel.constants, *map(self._rows, self._table_axes)]
        for operand in operands:
            is_complex = jnp.iscomplexobj(operand)
            arrays += [operand.real, operand.imag] if is_complex else [operand]

        part_types = (self._part_type(result, chunk_size) for result in self._results)
        call = jax.ffi.ffi_call(
            self._ffi_name, _per_part(self._result_types, part_types)
        )
        parts = iter(call(*arrays))

        results = []
        for result in self._results:
            array = next(parts)
            if result.aval.dtype.kind == "c":
                array = jax.lax.complex(array, next(parts))
            if result.is_wanted:
                results.append(result.total(array))
        return results

    def _part_type(self, result: _Result, chunk_size: int) -> jax.ShapeDtypeStruct:
        """That of the array which the kernel writes, or of each part of a complex one."""
        dtype = result.aval.dtype
        if dtype.kind == "c":
            dtype = np.finfo(dtype).dtype
        if not result.is_wanted:
            return jax.ShapeDtypeStruct((), dtype)
        leading = self._batch_shape
        if result.is_summed:
            leading = [math.ceil(self._members / chunk_size)]
        return jax.ShapeDtypeStruct((*leading, *result.aval.shape), dtype)

    def _chunk_size(self) -> int:
        """The members that a thread takes at once."""
        if self.kernel.is_serial:
            return self._members
        lanes = self.kernel.lanes
        summed = [result.aval for result in self._results if result.is_summed]
        summed_bytes = sum(aval.size * aval.dtype.itemsize for aval in summed)
        if summed_bytes == 0:
            return lanes
        chunks = _PARTIAL_SUM_BYTES // summed_bytes
        chunks = min(max(chunks, _MIN_PARTIAL_SUMS), _MAX_PARTIAL_SUMS)
        return lanes * math.ceil(self._members / (lanes * chunks))

    def _rows(self, has_axis: Mask) -> Int32[Array, "*batch"]:
        """Where each member is in an operand that has only these axes."""
        sizes = zip(self._batch_shape, has_axis, strict=True)
        shape = [size if flag else 1 for size, flag in sizes]
        rows = jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return jnp.broadcast_to(rows, self._batch_shape)
