"""A batch of one jaxpr, as a call of generated code from a JAX program."""

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .emit import handler
from .graph.views import Unsupported
from .kernel import Access, Kernel, Signature, generate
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


class Batch:
    """A function that runs `program` for each member.

    It returns the `wanted` ones of the program's results. The `axes` lead in each array.

    Raises:
        Unsupported: If the generator cannot take the program.
    """

    def __init__(self, program: Any, wanted: tuple[int, ...], axes: Sequence[Axis]):
        self._sizes = [axis.size for axis in axes]
        self._avals = [program.out_avals[k] for k in wanted]
        if not 0 < math.prod(self._sizes) < 2**31:
            raise Unsupported("a batch of that size")
        mapped = [
            tuple(axis.operands[k] for axis in axes)
            for k in range(len(program.in_avals))
        ]
        self._stacked = [
            [axis.results[k] for axis in axes] for k in range(len(self._avals))
        ]
        self._partial = list(
            dict.fromkeys(own for own in mapped if any(own) and not all(own))
        )
        """The axes of each operand that has only some."""

        def accesses(avals: Any, found: Any) -> tuple[int, ...]:
            pairs = zip(avals, found, strict=True)
            return tuple(
                v for aval, v in pairs for _ in range(1 + (aval.dtype.kind == "c"))
            )

        operands = (
            Access.OWN
            if all(own)
            else self._partial.index(own)
            if any(own)
            else Access.SHARED
            for own in mapped
        )
        results = (
            Access.OWN if any(own) or not axes else Access.SHARED
            for own in self._stacked
        )
        self._signature = Signature(
            accesses(program.in_avals, operands),
            accesses(self._avals, results),
            wanted,
            not axes,
        )
        self._target, self.kernel = _load(program, self._signature)

    def __call__(self, *operands: Array) -> list[Array]:
        members, span = math.prod(self._sizes), self._span()
        shapes = []
        for aval, stacked in zip(self._avals, self._stacked, strict=True):
            lead = self._sizes if any(stacked) or not stacked else [-(-members // span)]
            is_complex = aval.dtype.kind == "c"
            dtype = np.finfo(aval.dtype).dtype if is_complex else aval.dtype
            shapes += [jax.ShapeDtypeStruct((*lead, *aval.shape), dtype)] * (
                1 + is_complex
            )
        given = [np.array([members, span], np.int32), self.kernel.tables]
        given += [self._places(own) for own in self._partial]
        for operand in operands:
            given += (
                [operand.real, operand.imag] if jnp.iscomplexobj(operand) else [operand]
            )
        parts, results = iter(jax.ffi.ffi_call(self._target, shapes)(*given)), []
        for aval, stacked in zip(self._avals, self._stacked, strict=True):
            result = next(parts)
            result = (
                jax.lax.complex(result, next(parts))
                if aval.dtype.kind == "c"
                else result
            )
            summed = [k for k, flag in enumerate(stacked) if not flag]
            results.append(
                result.sum(summed if any(stacked) else 0) if summed else result
            )
        return results

    def _span(self) -> int:
        """The members of a chunk, which a thread takes at once."""
        members, lanes = math.prod(self._sizes), self.kernel.lanes
        if self.kernel.is_serial:
            return members
        pairs = zip(self._avals, self._stacked, strict=True)
        summed = sum(
            v.size * v.dtype.itemsize for v, own in pairs if own and not any(own)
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
