"""Operations that the generator knows by name, and that XLA gets as a decomposition."""

import dataclasses
import enum
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..unstable import JaxprEqn, ShapedArray, lower_fun
from . import switch
from .calls import Axes, CallPrimitive, Derivative, Jvp
from .flat import Flat, merged, unselected
from .sharding import is_explicit, varying_axes


class Batching(enum.Enum):
    """What a `vmap` makes of a composite."""

    DECOMPOSED = enum.auto()
    """The `vmap` of its decomposition."""
    STACKED = enum.auto()
    """The same composite, of a stack. It must have one operand."""
    SEQUENTIAL = enum.auto()
    """The composite of one member after another."""


@dataclasses.dataclass(frozen=True)
class Composite:
    name: str
    decomposition: Flat
    """It is traced only if it is needed."""
    result_types: tuple[jax.ShapeDtypeStruct, ...]
    batching: Batching = Batching.DECOMPOSED
    attributes: tuple[tuple[str, Hashable], ...] = ()
    """The parameters of the generator's rule, each with its name."""

    def __call__(self, *operands: Array) -> Sequence[Array]:
        if switch.uses_primitives():
            if not is_explicit(operands) and not varying_axes(operands):
                return _composite.bind(self, operands)
        return self.decomposition(*operands)

    def __repr__(self) -> str:
        return self.name

    def decomposed(self, *operands: Array) -> Sequence[Array]:
        # This is traced later, outside the solve that asked for full precision.
        with jax.default_matmul_precision("highest"):
            return self.decomposition(*operands)

    def of_stacks(self, size: int) -> "Composite":
        types = tuple(
            jax.ShapeDtypeStruct((size, *v.shape), v.dtype) for v in self.result_types
        )
        return dataclasses.replace(
            self, decomposition=jax.vmap(self.decomposition), result_types=types
        )


def composite_of(equation: JaxprEqn) -> Composite | None:
    is_composite = equation.primitive is _composite.primitive
    return equation.params["callee"] if is_composite else None


class _CompositeCall(CallPrimitive[Composite]):
    def function(self, callee: Composite) -> Flat:
        return callee.decomposed

    def result_types(self, callee: Composite) -> Sequence[ShapedArray]:
        return [ShapedArray(v.shape, v.dtype) for v in callee.result_types]

    def call_derivative(
        self, derivative: Derivative, callee: Composite, operands: Sequence[Array]
    ) -> Sequence[Array]:
        if isinstance(derivative, Jvp) and callee.name == "dot_general":
            return [self._product_rule(derivative, callee, *operands)]
        return super().call_derivative(derivative, callee, operands)

    def _product_rule(
        self, jvp: Jvp, product: Composite, left: Array, right: Array, *tangents: Array
    ) -> Array:
        """Unlike the general rule, it leaves the decomposition untraced."""
        terms = []
        if jvp.has_tangent[0]:
            terms += self.bind(product, [tangents[0], right])
        if jvp.has_tangent[1]:
            terms += self.bind(product, [left, tangents[-1]])
        return sum(terms[1:], terms[0])

    def batch(
        self, operands: Sequence[Array], axes: Axes, *, callee: Composite
    ) -> tuple[Sequence[Array], Axes]:
        if callee.batching is Batching.DECOMPOSED or is_explicit(operands):
            return super().batch(operands, axes, callee=callee)
        is_mapped = [axis is not None for axis in axes]
        shared = unselected(operands, is_mapped)
        stacks = [
            jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, axes, strict=True)
            if axis is not None
        ]

        def of_member(rows: list[Array]) -> Sequence[Array]:
            return self.bind(callee, merged(rows, shared, is_mapped))

        if callee.batching is Batching.SEQUENTIAL:
            results = jax.lax.map(of_member, stacks)
        else:
            results = self.bind(callee.of_stacks(stacks[0].shape[0]), stacks)
        return results, [0] * len(results)


def _decomposed(*operands: Array, callee: Composite) -> Sequence[Array]:
    return callee.decomposed(*operands)


_composite = _CompositeCall("gordax_composite", {None: lower_fun(_decomposed)})
