"""A batch of one jaxpr, as a call of generated code from a JAX program."""

import math
import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .emit import handler
from .emit.entrances import Access, Signature
from .graph.views import Unsupported
from .kernel import Kernel, generate
from .runtime import cache, ffi
from .runtime.machine import Machine

_PARTIAL_SUMS = range(8, 129)
"""How many chunks a batch has if it adds up a result. Each has a sum of its own, so that the
total does not depend on which thread took which."""
_PARTIAL_BYTES = 2**24


class Axis(NamedTuple):
    """One `vmap`. Operands that are not mapped are shared, and such results are summed."""

    size: int
    operands: Sequence[bool]
    results: Sequence[bool]


class _Loaded(NamedTuple):
    target: str
    kernel: Kernel


_loaded: weakref.WeakKeyDictionary[Any, dict[Signature, _Loaded]] = (
    weakref.WeakKeyDictionary()
)
_lock = threading.RLock()


def _load(program: Any, signature: Signature) -> _Loaded:
    """Equal programs have equal text, and so share their machine code."""
    with _lock:
        known = _loaded.setdefault(program, {})
        if signature not in known:
            machine = Machine.host()
            kernel = generate(program, signature, machine)
            text = kernel.module.text
            target = f"gordax_lanes_{cache.key_of(text, machine)[:32]}"
            if not ffi.is_registered(target):
                engine = machine.load(
                    cache.compiled(text, machine), kernel.module.externals
                )
                ffi.register(target, engine.get_function_address(handler.NAME), engine)
            known[signature] = _Loaded(target, kernel)
        return known[signature]


class _Result(NamedTuple):
    aval: Any
    stacked: Sequence[bool] | None
    """Whether it has each axis of the batch; `None` if it is not wanted."""

    @property
    def is_summed(self) -> bool:
        """Whether the kernel adds it up. XLA sums one that keeps some of the axes."""
        return bool(self.stacked) and not any(self.stacked)


def _per_part(avals: Sequence[Any], items: Iterable[Any]) -> tuple[Any, ...]:
    """An item for each array, repeated for the two parts of a complex one."""
    pairs = zip(avals, items, strict=True)
    return tuple(
        item for aval, item in pairs for _ in range(1 + (aval.dtype.kind == "c"))
    )


class Batch:
    """A function that runs `program` for each member. The `axes` lead in each array.

    It returns the `wanted` ones of the program's results. The code computes all, so that it
    serves whichever are wanted.

    Raises:
        Unsupported: If the generator cannot take the program.
    """

    def __init__(self, program: Any, wanted: Sequence[int], axes: Sequence[Axis]):
        self._sizes = [axis.size for axis in axes]
        if not 0 < math.prod(self._sizes) < 2**31:
            raise Unsupported("a batch of that size")
        inputs = program.in_avals
        outputs = program.out_avals
        stacked = {k: [axis.results[j] for axis in axes] for j, k in enumerate(wanted)}
        self._results = [
            _Result(aval, stacked.get(k)) for k, aval in enumerate(outputs)
        ]
        mapped = [tuple(axis.operands[k] for axis in axes) for k in range(len(inputs))]
        self._partial = list(dict.fromkeys(v for v in mapped if any(v) and not all(v)))
        """The axes of each operand that has only some."""
        lists = {own: k for k, own in enumerate(self._partial)}
        operands = (
            Access.OWN if all(v) else lists.get(v, Access.SHARED) for v in mapped
        )
        results = (Access.SHARED if v.is_summed else Access.OWN for v in self._results)
        signature = Signature(
            _per_part(inputs, operands), _per_part(outputs, results), not axes
        )
        self._target, self.kernel = _load(program, signature)

    def __call__(self, *operands: Array) -> list[Array]:
        members = math.prod(self._sizes)
        span = self._span()
        avals = [result.aval for result in self._results]

        def part(result: _Result) -> jax.ShapeDtypeStruct:
            lead = [-(-members // span)] if result.is_summed else self._sizes
            shape = () if result.stacked is None else (*lead, *result.aval.shape)
            dtype = result.aval.dtype
            return jax.ShapeDtypeStruct(
                shape, np.finfo(dtype).dtype if dtype.kind == "c" else dtype
            )

        wanted = _per_part(
            avals, (result.stacked is not None for result in self._results)
        )
        given = [np.array([members, span, *wanted], np.int32), self.kernel.tables]
        given += [self._places(own) for own in self._partial]
        for operand in operands:
            given += (
                [operand.real, operand.imag] if jnp.iscomplexobj(operand) else [operand]
            )
        call = jax.ffi.ffi_call(
            self._target, _per_part(avals, map(part, self._results))
        )
        parts = iter(call(*given))
        results = []
        for result in self._results:
            own = next(parts)
            own = (
                jax.lax.complex(own, next(parts))
                if result.aval.dtype.kind == "c"
                else own
            )
            if result.stacked is not None:
                summed = [k for k, flag in enumerate(result.stacked) if not flag]
                results.append(
                    own.sum(0 if result.is_summed else summed) if summed else own
                )
        return results

    def _span(self) -> int:
        """The members of a chunk, which a thread takes at once."""
        members = math.prod(self._sizes)
        lanes = self.kernel.lanes
        if self.kernel.is_serial:
            return members
        summed = sum(
            v.aval.size * v.aval.dtype.itemsize for v in self._results if v.is_summed
        )
        if not summed:
            return lanes
        chunks = np.clip(_PARTIAL_BYTES // summed, _PARTIAL_SUMS[0], _PARTIAL_SUMS[-1])
        return lanes * -(-members // (lanes * int(chunks)))

    def _places(self, mapped: Sequence[bool]) -> Array:
        """Where each member is in an operand that has only these axes."""
        shape = [
            size if flag else 1 for size, flag in zip(self._sizes, mapped, strict=True)
        ]
        places = jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return jnp.broadcast_to(places, self._sizes)
