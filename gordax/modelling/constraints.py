"""The constraints that a model returns. Each is a pytree, so `vmap` and `scan` stack them."""

import contextlib
import contextvars
import dataclasses
import math
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import (
    Concatenate,
    Generic,
    Literal,
    NamedTuple,
    ParamSpec,
    TypeAlias,
    TypeVar,
)

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.flat import TreeStructure
from ..cones import PSD, Cone, HermitianPSD, Nonnegative, pack
from .messages import location
from .polynomial.values import Shape, Value

_is_deferred = contextvars.ContextVar("is_deferred", default=False)


Kind: TypeAlias = Literal["equal", "at_most", "at_least", "between", "psd", "inside"]
Leaf = TypeVar("Leaf")
Arguments = ParamSpec("Arguments")


class Constraint(eqx.Module, Generic[Leaf]):
    """Its leaves are arrays as the model returns it, and terms once that is expanded."""

    kind: Kind = eqx.field(static=True)
    """The name of the function that made it."""
    line: str = eqx.field(static=True)
    """Where the user called that."""
    value: Leaf | None = None
    """What must be zero, at most zero, between the limits, or in the cone."""
    penalty: Leaf | None = None
    lower: Leaf | None = None
    upper: Leaf | None = None
    matrix: Leaf | None = None
    """For `psd`, what `value` was packed from."""
    parameters: tuple[Leaf, ...] = ()
    """The arrays of the cone."""
    cone: "_ConeTemplate | None" = eqx.field(static=True, default=None)
    fault: str = eqx.field(static=True, default="")
    """Why it could not be made."""
    is_complex: bool = eqx.field(static=True, default=False)
    """Whether the last axis of `value` has the real and the imaginary part of an equality."""

    @property
    def is_inequality(self) -> bool:
        return self.kind in ("at_most", "at_least")


class _ConeTemplate(NamedTuple):
    """A cone without its arrays, which `vmap` may give leading axes."""

    structure: TreeStructure
    leaves: tuple[Hashable, ...]
    """`None` for each array."""
    shapes: tuple[Shape, ...]

    def with_arrays(self, arrays: Iterable[Value]) -> Cone:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


def equal(
    a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None
) -> Constraint:
    """The constraint `a = b`, entry by entry. Its dual multiplies `a − b`.

    Args:
        a: An array that is affine in the variables.
        b: An array that is also affine in the variables. It broadcasts against `a`. If
            either is complex, so is the dual `λ`, and the Lagrangian has `Re λ̄(a − b)`.
        penalty: Makes the constraint soft: the cost rises by `penalty · |a − b|`. It
            broadcasts too, and is infinite for an entry that stays hard.
    """
    return _made("equal", _equality, a, b, penalty)


def at_most(
    a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None
) -> Constraint:
    """The constraint `a ≤ b`, entry by entry, for a convex `a` and a concave `b`.

    Its dual multiplies `a − b`. With a `penalty`, the cost rises by
    `penalty · max(a − b, 0)` instead.
    """
    return _made("at_most", _difference, a, b, penalty)


def at_least(
    a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None
) -> Constraint:
    """The constraint `a ≥ b`, which is `at_most(b, a)`."""
    return _made("at_least", _difference, b, a, penalty)


def between(
    lower: ArrayLike,
    a: ArrayLike,
    upper: ArrayLike,
    *,
    penalty: ArrayLike | None = None,
) -> Constraint:
    """The constraint `lower ≤ a ≤ upper`, entry by entry. A limit may be infinite.

    Its dual is that of `a ≤ upper` minus that of `lower ≤ a`. With a `penalty`, the cost
    rises by that much for each unit by which `a` is outside.
    """
    return _made("between", _interval, lower, a, upper, penalty)


def psd(matrix: ArrayLike, *, penalty: ArrayLike | None = None) -> Constraint:
    """The constraint that a symmetric or Hermitian matrix is positive semidefinite.

    Leading axes stack matrices. The dual is a semidefinite matrix too. With a `penalty`,
    the cost rises by that much for each unit by which the least eigenvalue is below zero.
    For a symmetric variable, use `gordax.Symmetric`.
    """
    return _made("psd", _semidefinite, matrix, penalty)


def inside(a: ArrayLike, cone: Cone, *, penalty: ArrayLike | None = None) -> Constraint:
    """The constraint that `a` is in the cone, along its last axis. Leading axes stack.

    The dual is in the dual cone. With a `penalty`, `a + eu` must be in the cone for some
    `e ≥ 0`, and the cost rises by `penalty · e`. Here `u` is the cone's interior point,
    scaled so that its largest entry is 1. For `SecondOrder`, `e` is `max(‖a[1:]‖ − a[0], 0)`.
    """
    return _made("inside", _member, a, cone, penalty)


def is_constraint(node: object) -> bool:
    return isinstance(node, Constraint)


@contextlib.contextmanager
def deferring_faults() -> Iterator[None]:
    """A constraint keeps its fault until the model returns, when its name is known."""
    token = _is_deferred.set(True)
    try:
        yield
    finally:
        _is_deferred.reset(token)


class _Fault(Exception):
    """What is wrong with a constraint's arguments."""


def _made(
    kind: Kind,
    fill: Callable[Concatenate[Constraint, Arguments], Constraint],
    *arguments: Arguments.args,
    **options: Arguments.kwargs,
) -> Constraint:
    """A constraint with the user's line, to which `fill` adds the arrays."""
    frames = traceback.walk_stack(None)
    line = location((frame.f_code.co_filename, number) for frame, number in frames)
    try:
        return fill(Constraint(kind, line), *arguments, **options)
    except _Fault as fault:
        if not _is_deferred.get():
            raise ValueError(f"gordax.{kind} {fault}") from None
        return Constraint(kind, line, fault=str(fault))


def _floats(*values: ArrayLike, may_be_complex: bool = False) -> list[Array]:
    try:
        arrays = list(map(jnp.asarray, values))
    except (TypeError, ValueError) as error:
        raise _Fault(f"needs arrays of numbers. {error}") from None
    dtype = jnp.result_type(*arrays, 1.0)
    if dtype.kind == "c" and not may_be_complex:
        raise _Fault(
            "is complex, and complex numbers have no order. Take `.real` or `abs`."
        )
    return [v if v.dtype == dtype else v.astype(dtype) for v in arrays]


def _broadcast(*values: ArrayLike, may_be_complex: bool = False) -> list[Array]:
    arrays = _floats(*values, may_be_complex=may_be_complex)
    try:
        shape = jnp.broadcast_shapes(*(v.shape for v in arrays))
    except ValueError:
        *others, last = (str(v.shape) for v in arrays)
        raise _Fault(
            f"has sides of shapes {', '.join(others)} and {last}, which do not broadcast. "
            "Shapes are matched from their last axes; add an axis with [:, None]."
        ) from None
    return [jnp.broadcast_to(v, shape) for v in arrays]


def _penalties(penalty: ArrayLike | None, shape: Shape) -> Array | None:
    if penalty is None:
        return None
    (penalty,) = _floats(penalty)
    try:
        return jnp.broadcast_to(penalty, shape)
    except ValueError:
        raise _Fault(
            f"has a penalty of shape {penalty.shape}, which does not broadcast to {shape}."
        ) from None


def _difference(
    blank: Constraint, a: ArrayLike, b: ArrayLike, penalty: ArrayLike | None
) -> Constraint:
    a, b = _broadcast(a, b)
    return dataclasses.replace(blank, value=a - b, penalty=_penalties(penalty, a.shape))


def _equality(
    blank: Constraint, a: ArrayLike, b: ArrayLike, penalty: ArrayLike | None
) -> Constraint:
    a, b = _broadcast(a, b, may_be_complex=True)
    if not jnp.iscomplexobj(a):
        return _difference(blank, a, b, penalty)
    if penalty is not None:
        raise _Fault(
            "is complex and soft. Add penalty * abs(a - b) to the cost instead."
        )
    difference = a - b
    parts = jnp.stack([difference.real, difference.imag], axis=-1)
    return dataclasses.replace(blank, value=parts, is_complex=True)


def _interval(
    blank: Constraint,
    lower: ArrayLike,
    a: ArrayLike,
    upper: ArrayLike,
    penalty: ArrayLike | None,
) -> Constraint:
    lower, a, upper = _broadcast(lower, a, upper)
    penalty = _penalties(penalty, a.shape)
    return dataclasses.replace(
        blank, value=a, lower=lower, upper=upper, penalty=penalty
    )


def _semidefinite(
    blank: Constraint, matrix: ArrayLike, penalty: ArrayLike | None
) -> Constraint:
    (matrix,) = _floats(matrix, may_be_complex=True)
    if matrix.ndim < 2 or not 0 < matrix.shape[-1] == matrix.shape[-2]:
        raise _Fault(f"needs square matrices, but has shape {matrix.shape}.")
    order = matrix.shape[-1]
    cone = HermitianPSD(order) if jnp.iscomplexobj(matrix) else PSD(order)
    return dataclasses.replace(
        _member(blank, pack(matrix), cone, penalty), matrix=matrix
    )


def _member(
    blank: Constraint, a: ArrayLike, cone: Cone, penalty: ArrayLike | None
) -> Constraint:
    if not isinstance(cone, Cone):
        raise _Fault(f"needs a cone such as gordax.Exponential(), but has {cone!r}.")
    (a,) = _floats(a)
    if a.shape[-1:] != (cone.dim,):
        raise _Fault(
            f"has shape {a.shape}, but its last axis must have the {cone.dim} entries "
            f"of its {type(cone).__name__} cone."
        )
    if type(cone) is Nonnegative:
        if penalty is not None and jnp.shape(penalty) == a.shape[:-1]:
            penalty = jnp.asarray(penalty)[..., None]
        return dataclasses.replace(
            blank, kind="at_most", value=-a, penalty=_penalties(penalty, a.shape)
        )
    leaves, structure = jax.tree.flatten(cone)
    arrays = tuple(filter(eqx.is_array, leaves))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return dataclasses.replace(
        blank,
        value=a,
        penalty=_penalties(penalty, a.shape[:-1]),
        parameters=arrays,
        cone=_ConeTemplate(structure, others, tuple(v.shape for v in arrays)),
    )


def cones_of(
    constraint: Constraint, parameters: Sequence[Value], count: int
) -> list[Cone]:
    """The cone of each of its `count` vectors, given the values of its `parameters`."""
    template = constraint.cone
    assert template is not None
    pairs = list(zip(parameters, template.shapes, strict=True))
    leading_shapes = [array.shape[: array.ndim - len(shape)] for array, shape in pairs]
    distinct = max(map(math.prod, leading_shapes), default=1)
    if distinct <= 1:
        arrays = (array.reshape(shape) for array, shape in pairs)
        return [template.with_arrays(arrays)] * count if count else []
    stacks = [array.reshape(-1, *shape) for array, shape in pairs]
    cones = (
        template.with_arrays(stack[k] for stack in stacks) for k in range(distinct)
    )
    return [cone for cone in cones for _ in range(count // distinct)]
