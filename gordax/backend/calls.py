"""Primitives that stand for a function, and the rules by which JAX transforms them.

Each rule applies JAX's own transform to that function, and calls the result.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence, Set
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..unstable import Rule, ShapedArray, UndefinedPrimal, Zero, define_primitive
from .flat import Flat, Item, Mask, merged, selected, unselected

Callee = TypeVar("Callee")

Axes: TypeAlias = Sequence[int | None]
"""The axis of each array that a `vmap` maps, if any."""


@dataclasses.dataclass(frozen=True)
class Jvp:
    """From a function's operands and then their tangents, to its results' tangents."""

    has_tangent: Mask
    """For each operand."""
    is_inexact: Mask
    """For each result. The others have no tangents."""
    result_types: Sequence[ShapedArray]

    @property
    def linear_count(self) -> int:
        return sum(self.has_tangent)

    def operands(self, operands: Sequence[Item], results: Sequence[Item]) -> list[Item]:
        """An item for each of its operands, from those of the original function."""
        return [*operands, *selected(operands, self.has_tangent)]

    def results(self, operands: Sequence[Item], results: Sequence[Item]) -> list[Item]:
        return selected(results, self.is_inexact)

    def of(self, function: Flat) -> Flat:
        count = len(self.has_tangent)

        def push_forward(*operands: Array) -> Sequence[Array]:
            primals = operands[:count]
            fixed = unselected(primals, self.has_tangent)

            def restricted(*varied: Array) -> list[Array]:
                results = function(*merged(varied, fixed, self.has_tangent))
                return selected(results, self.is_inexact)

            varied = selected(primals, self.has_tangent)
            return jax.jvp(restricted, varied, list(operands[count:]))[1]

        return push_forward


@dataclasses.dataclass(frozen=True)
class Transpose:
    """From the fixed operands and then the cotangents, to those of the linear operands."""

    is_linear: Mask
    """For each operand."""
    has_cotangent: Mask
    """For each result."""
    result_types: Sequence[ShapedArray]

    @property
    def linear_count(self) -> int:
        return sum(self.has_cotangent)

    def operands(self, operands: Sequence[Item], results: Sequence[Item]) -> list[Item]:
        """An item for each of its operands, from those of the original function."""
        fixed = unselected(operands, self.is_linear)
        return fixed + selected(results, self.has_cotangent)

    def results(self, operands: Sequence[Item], results: Sequence[Item]) -> list[Item]:
        return selected(operands, self.is_linear)

    def of(self, function: Flat) -> Flat:
        count = len(self.is_linear) - sum(self.is_linear)

        def pull_back(*operands: Array) -> Sequence[Array]:
            def restricted(*linear: Array) -> list[Array]:
                results = function(*merged(linear, operands[:count], self.is_linear))
                return selected(results, self.has_cotangent)

            transposed = jax.linear_transpose(restricted, *self.result_types)
            return list(transposed(list(operands[count:])))

        return pull_back


Derivative: TypeAlias = Jvp | Transpose
"""Either is linear in its last `linear_count` operands."""


class CallPrimitive(abc.ABC, Generic[Callee]):
    """A primitive whose one parameter, `callee`, says which function it stands for."""

    def __init__(
        self, name: str, lowerings: Mapping[str | None, Rule], dce: Rule | None = None
    ):
        self.primitive = define_primitive(
            name,
            impl=self._impl,
            abstract_eval=self.abstract_eval,
            lowerings=lowerings,
            batch=self.batch,
            jvp=self.jvp,
            transpose=self.transpose,
            dce=dce,
        )

    @abc.abstractmethod
    def function(self, callee: Callee) -> Flat: ...

    @abc.abstractmethod
    def result_types(self, callee: Callee) -> Sequence[ShapedArray]: ...

    def bind(self, callee: Callee, operands: Sequence[Array]) -> Sequence[Array]:
        return self.primitive.bind(*operands, callee=callee)

    def call(self, function: Flat, operands: Sequence[Array]) -> Sequence[Array]:
        """Call a transformed function. By default no primitive stands for it."""
        return function(*operands)

    def call_derivative(
        self, derivative: Derivative, callee: Callee, operands: Sequence[Array]
    ) -> Sequence[Array]:
        return self.call(derivative.of(self.function(callee)), operands)

    def _impl(self, *operands: Array, callee: Callee) -> Sequence[Array]:
        return self.function(callee)(*operands)

    def abstract_eval(
        self, *operands: ShapedArray, callee: Callee
    ) -> tuple[Sequence[ShapedArray], Set[object]]:
        """The types of the results, and the effects."""
        return self.result_types(callee), frozenset()

    def batch(
        self, operands: Sequence[Array], axes: Axes, *, callee: Callee
    ) -> tuple[Sequence[Array], Axes]:
        results = self.call(jax.vmap(self.function(callee), tuple(axes)), operands)
        return results, [0] * len(results)

    def jvp(
        self, primals: Sequence[Array], tangents: Sequence[Array], *, callee: Callee
    ) -> tuple[Sequence[Array], Sequence[Array | Zero]]:
        types = self.result_types(callee)
        has_tangent = [not isinstance(tangent, Zero) for tangent in tangents]
        is_inexact = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in types]
        derivative = Jvp(has_tangent, is_inexact, selected(types, is_inexact))
        operands = [*primals, *selected(tangents, has_tangent)]
        pushed = self.call_derivative(derivative, callee, operands)

        results = self.bind(callee, primals)
        exact = unselected(results, is_inexact)
        zeros = [Zero(jax.typeof(result).to_tangent_aval()) for result in exact]
        return results, merged(pushed, zeros, is_inexact)

    def transpose(
        self, cotangents: Sequence[Array], *operands: Array, callee: Callee
    ) -> Sequence[Array | None]:
        has_cotangent = [not isinstance(cotangent, Zero) for cotangent in cotangents]
        if not any(has_cotangent):
            return [None] * len(operands)
        is_linear = [isinstance(operand, UndefinedPrimal) for operand in operands]
        types = [v.aval for v in operands if isinstance(v, UndefinedPrimal)]
        derivative = Transpose(is_linear, has_cotangent, types)
        pulled = self.call_derivative(
            derivative, callee, derivative.operands(operands, cotangents)
        )
        return merged(pulled, [None] * (len(operands) - len(pulled)), is_linear)
