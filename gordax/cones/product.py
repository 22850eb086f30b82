"""A product of cones, with equal ones stacked so that each kind compiles once."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree, Shaped

from ..backend import concatenated
from ..loops import each
from ..shapes import Flag, Indices, Rows, Scalar
from ..tracing import is_traced
from .base import Cone
from .check import require_sound
from .metric import Columns, Metric, Vector
from .nonnegative import DiagonalMetric, Nonnegative
from .psd import PSD
from .scaling import Scaling

_Vector = TypeVar("_Vector", Array, np.ndarray)
_Result = TypeVar("_Result")
_Parameter: TypeAlias = Array | np.ndarray
_Kind: TypeAlias = tuple[Hashable, tuple[Hashable, ...], tuple[tuple[int, ...], ...]]
"""What the cones of a stack share: their structure, their leaves with `None` for each array,
and the shapes of those arrays."""
PerCone: TypeAlias = Shaped[Array, "rows *columns"] | tuple[PyTree, ...]
"""An array of all rows, or the result of `Product.map`."""

_ORTHANT = -1


class Stack(eqx.Module):
    """Cones of one kind and size. Their parameters have a leading axis."""

    parameters: tuple[Array, ...]
    kind: _Kind = eqx.field(static=True)
    count: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    dualised: bool = eqx.field(static=True, default=False)

    def cone(self, parameters: Iterable[Array]) -> Cone:
        """A cone of this kind with these parameters."""
        structure, constants, _ = self.kind
        arrays = iter(parameters)
        leaves = [next(arrays) if leaf is None else leaf for leaf in constants]
        cone = jax.tree.unflatten(structure, leaves)
        return cone.dual() if self.dualised else cone

    @property
    def exact_step(self) -> bool:
        return self.cone(self.parameters).exact_step

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of axes of each parameter when the problem is not batched."""
        _, _, shapes = self.kind
        return tuple(len(shape) + 1 for shape in shapes)

    def map(self, function: Callable[..., _Result], *arguments: PyTree) -> _Result:
        """`function(cone, *arguments)` for each cone, along the arguments' leading axis."""

        def of_cone(parameters: tuple[Array, ...], *arguments: PyTree) -> _Result:
            return function(self.cone(parameters), *arguments)

        return each(of_cone, self.count, self.parameters, *arguments)


def is_semidefinite(stack: Stack) -> bool:
    return type(stack.cone(stack.parameters)) is PSD


class _Group(NamedTuple):
    """The cones that will form a stack."""

    position: int
    first: Cone
    parameters: list[list[_Parameter]]
    """Those of each cone."""

    def stacked(self, kind: _Kind, dtype: DTypeLike) -> Stack:
        require_sound(self.first)
        by_field = zip(*self.parameters, strict=True)
        parameters = tuple(_stacked(arrays, dtype) for arrays in by_field)
        return Stack(parameters, kind, len(self.parameters), self.first.dim)


class _Listing(tuple):
    """Unlike a tuple it is one leaf, so Equinox does not visit each entry of a long list."""


class Product(eqx.Module):
    """The cones of a problem. It reads as the list that it was made from.

    Its methods take vectors in sorted order: all orthant rows, then stack by stack.
    """

    orthant: int = eqx.field(static=True)
    stacks: tuple[Stack, ...]
    # For each cone of the list: its stack and its place there, or _ORTHANT and its size.
    blocks: tuple[tuple[int, int], ...] = eqx.field(static=True, repr=False)

    @staticmethod
    def of(cones: Iterable[Cone], dtype: DTypeLike) -> "Product":
        groups: dict[_Kind, _Group] = {}
        blocks = []
        for _, run in itertools.groupby(cones, id):
            cone, *repeats = run
            count = 1 + len(repeats)
            if type(cone) is Nonnegative:
                blocks += [(_ORTHANT, cone.n)] * count
                continue
            kind, parameters = _kind_and_parameters(cone)
            group = groups.setdefault(kind, _Group(len(groups), cone, []))
            first = len(group.parameters)
            blocks += [(group.position, first + k) for k in range(count)]
            group.parameters.extend([parameters] * count)
        stacks = [group.stacked(kind, dtype) for kind, group in groups.items()]
        orthant = sum(size for index, size in blocks if index == _ORTHANT)
        return Product(orthant, tuple(stacks), _Listing(blocks))

    def __len__(self) -> int:
        return len(self.blocks)

    def __iter__(self) -> Iterator[Cone]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> Cone:
        which, place = self.blocks[index]
        if which == _ORTHANT:
            return Nonnegative(place)
        stack = self.stacks[which]
        return stack.cone(parameter[place] for parameter in stack.parameters)

    @property
    def dim(self) -> int:
        return self.orthant + sum(stack.count * stack.dim for stack in self.stacks)

    @property
    def exact_step(self) -> bool:
        return all(stack.exact_step for stack in self.stacks)

    @property
    def sizes(self) -> list[int]:
        dims = [stack.dim for stack in self.stacks]
        return [n if i == _ORTHANT else dims[i] for i, n in self.blocks]

    @property
    def order(self) -> Indices:
        """The list's rows in sorted order."""
        which = np.array([index for index, _ in self.blocks], int)
        return np.argsort(np.repeat(which, np.array(self.sizes, int)), kind="stable")

    def sorted_place(self, index: int) -> int:
        """That of a curved cone of the list, among the curved ones in sorted order."""
        which, place = self.blocks[index]
        return sum(stack.count for stack in self.stacks[:which]) + place

    def with_orthant(self, rows: int) -> "Product":
        """The product with more orthant rows in front."""
        blocks = _Listing([(_ORTHANT, rows), *self.blocks])
        return Product(self.orthant + rows, self.stacks, blocks)

    def dual(self) -> "Product":
        """The product of the dual cones, with the same rows.

        The orthant keeps its barrier, which exceeds the conjugate by its size.
        """
        stacks = (dataclasses.replace(s, dualised=not s.dualised) for s in self.stacks)
        return Product(self.orthant, tuple(stacks), self.blocks)

    def split(self, rows: _Vector) -> tuple[_Vector, ...]:
        """The orthant's rows, then an array of shape `(count, dim)` for each stack."""
        parts = [rows[: self.orthant]]
        start = self.orthant
        for stack in self.stacks:
            stop = start + stack.count * stack.dim
            shape = (stack.count, stack.dim, *rows.shape[1:])
            parts.append(rows[start:stop].reshape(shape))
            start = stop
        return tuple(parts)

    def map(
        self, function: Callable[..., _Result], *arguments: PerCone
    ) -> tuple[_Result, ...]:
        """`function(cone, *parts)` for the orthant, and stacked for each stack's cones."""
        parts = [a if isinstance(a, tuple) else self.split(a) for a in arguments]
        results = [function(Nonnegative(self.orthant), *(p[0] for p in parts))]
        for k, stack in enumerate(self.stacks, start=1):
            results.append(stack.map(function, *(p[k] for p in parts)))
        return tuple(results)

    def join(self, function: Callable[..., ArrayLike], *arguments: PerCone) -> Array:
        """`map`, with the results laid end to end."""
        return jnp.concatenate([jnp.ravel(r) for r in self.map(function, *arguments)])

    def shared_maximum(self, rows: Rows) -> Rows:
        """Replace the entries of each curved cone by their largest."""
        orthant, *stacks = self.split(rows)
        tops = (jnp.broadcast_to(s.max(1, keepdims=True), s.shape) for s in stacks)
        return concatenated(orthant, *map(jnp.ravel, tops))

    def mean_gaps(self, s: Rows, z: Rows) -> Rows:
        """For each row, its cone's `sᵀz/ν`. A row of the orthant is a cone of its own."""

        def mean(cone: Cone, products: Vector) -> Vector:
            if type(cone) is Nonnegative:
                return products
            return jnp.full_like(products, jnp.sum(products) / cone._degree_like(s))

        return concatenated(*map(jnp.ravel, self.map(mean, s * z)))

    def interior_point(self, dtype: DTypeLike) -> Rows:
        return self.join(lambda cone: jnp.asarray(cone.interior_point(), dtype))

    def degree(self, dtype: DTypeLike) -> Scalar:
        return jnp.sum(self.join(lambda cone: jnp.asarray(cone.degree(), dtype)))

    def contains(self, s: Rows) -> Flag:
        return jnp.all(self.join(lambda cone, s: cone.contains(s), s))

    def gradient(self, s: Rows) -> Rows:
        return self.join(lambda cone, s: cone.gradient(s), s)

    def metric(self, s: Rows, weight: Rows | None = None) -> "ProductMetric":
        """`weight · ∇²F(s)`, for a weight that is constant on each curved cone."""
        return ProductMetric(self, self.map(lambda cone, s: cone.metric(s), s), weight)

    def scaling(self, s: Rows, z: Rows) -> tuple[tuple[Scaling, ...], "ProductMetric"]:
        scalings = self.map(lambda cone, s, z: cone.scaling(s, z), s, z)
        return scalings, ProductMetric(self, tuple(s.metric for s in scalings), None)


class ProductMetric(Metric):
    """A block-diagonal metric: a part for the orthant, and one for each stack."""

    cones: Product
    parts: tuple[Metric, ...]
    weight: Rows | None

    @property
    def orthant(self) -> Float[Array, " orthant"]:
        """The diagonal of the orthant's part, before any `weight`."""
        part = self.parts[0]
        assert isinstance(part, DiagonalMetric)
        return part.diagonal

    def with_orthant(self, diagonal: Float[Array, " orthant"]) -> "ProductMetric":
        parts = (DiagonalMetric(diagonal), *self.parts[1:])
        return ProductMetric(self.cones, parts, self.weight)

    def weights_by_part(self, dtype: DTypeLike) -> tuple[Float[Array, "*part"], ...]:
        """The `weight`, or else ones, as `Product.split` gives it."""
        if self.weight is None:
            return self.cones.split(jnp.ones(self.cones.dim, dtype))
        return self.cones.split(self.weight)

    def without(self, rows: int) -> "ProductMetric":
        """The metric less its first rows, which must belong to the orthant."""
        orthant = DiagonalMetric(self.orthant[rows:])
        cones = Product(self.cones.orthant - rows, self.cones.stacks, ())
        weight = None if self.weight is None else self.weight[rows:]
        return ProductMetric(cones, (orthant, *self.parts[1:]), weight)

    def _apply(self, method: str, power: float, v: Rows) -> Rows:
        """Each part's `method`, after this power of the weight."""
        if self.weight is not None:
            v = v * self.weight**power
        apply = _applied_once if self.cones.stacks else _applied
        return apply(self.cones, self.parts, method, v)

    def root(self, v: Rows) -> Rows:
        return self._apply("root", 0.5, v)

    def _roots(self, columns: Columns) -> Columns:
        if self.weight is not None:
            columns = columns * self.weight[:, None] ** 0.5
        parts = self.cones.map(lambda _, part, v: part._roots(v), self.parts, columns)
        return jnp.concatenate([jax.lax.collapse(part, 0, -1) for part in parts])

    def root_t(self, v: Rows) -> Rows:
        return self._apply("root_t", 0.5, v)

    def inverse_root(self, v: Rows) -> Rows:
        return self._apply("inverse_root", -0.5, v)

    def inverse_root_t(self, v: Rows) -> Rows:
        return self._apply("inverse_root_t", -0.5, v)

    def mv(self, v: Rows) -> Rows:
        return self._apply("mv", 1, v)

    def solve(self, v: Rows) -> Rows:
        return self._apply("solve", -1, v)


def _applied(cones: Product, parts: tuple[Metric, ...], method: str, v: Rows) -> Rows:
    return cones.join(lambda _, part, v: getattr(part, method)(v), parts, v)


_applied_once = eqx.filter_jit(_applied)
"""A step applies each method many times, and a curved cone's is slow to trace."""


def _kind_and_parameters(cone: Cone) -> tuple[_Kind, list[_Parameter]]:
    leaves, structure = jax.tree.flatten(cone)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return (structure, constants, tuple(array.shape for array in arrays)), arrays


def _stacked(arrays: Sequence[_Parameter], dtype: DTypeLike) -> Array:
    if not is_traced(arrays):
        stacked = np.stack(arrays)
    elif all(array is arrays[0] for array in arrays):
        stacked = jnp.broadcast_to(arrays[0], (len(arrays), *arrays[0].shape))
    else:
        stacked = jnp.stack(arrays)
    if jnp.issubdtype(stacked.dtype, jnp.complexfloating):
        return jnp.asarray(stacked, np.result_type(dtype, np.complex64))
    is_real = jnp.issubdtype(stacked.dtype, jnp.floating)
    return jnp.asarray(stacked, dtype if is_real else None)
