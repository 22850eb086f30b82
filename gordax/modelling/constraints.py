"""The constraints that a model returns. Each is a pytree, so `vmap` and `scan` stack them."""

import contextlib
import contextvars
import math
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..cones import PSD, Cone, HermitianPSD, Nonnegative, pack
from .messages import location

_is_deferred = contextvars.ContextVar("is_deferred", default=False)


class Constraint(eqx.Module):
    kind: str = eqx.field(static=True)
    """The name of the function that made it."""
    line: str = eqx.field(static=True)
    """Where the user called that."""
    value: Float[Array, "*shape"] | None = None
    """What must be zero, at most zero, between the limits, or in the cone."""
    penalty: Float[Array, "..."] | None = None
    lower: Float[Array, "*shape"] | None = None
    upper: Float[Array, "*shape"] | None = None
    matrix: Inexact[Array, "... k k"] | None = None
    """For `psd`, what `value` was packed from."""
    parameters: tuple[Array, ...] = ()
    """The arrays of the cone."""
    cone: "_Cone | None" = eqx.field(static=True, default=None)
    fault: str = eqx.field(static=True, default="")
    """Why it could not be made."""


class _Cone(NamedTuple):
    """A cone without its arrays, which `vmap` may give leading axes."""

    structure: Any
    leaves: tuple[Any, ...]
    """`None` for each array."""
    shapes: tuple[tuple[int, ...], ...]

    def with_arrays(self, arrays: Any) -> Cone:
        own = iter(arrays)
        return self.structure.unflatten(
            next(own) if v is None else v for v in self.leaves
        )


def equal(
    a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None
) -> Constraint:
    """The constraint `a = b`, entry by entry. Its dual multiplies `a − b`.

    Args:
        a: An array that is affine in the variables.
        b: An array that is also affine in the variables. It broadcasts against `a`.
        penalty: Makes the constraint soft: the cost rises by `penalty · |a − b|`. It
            broadcasts too, and is infinite for an entry that stays hard.
    """
    return _made("equal", _difference, a, b, penalty)


def at_most(
    a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None
) -> Constraint:
    """The constraint `a ≤ b`, entry by entry. Its dual multiplies `a − b`.

    With a `penalty`, the cost rises by `penalty · max(a − b, 0)` instead.
    """
    return _made("at_most", _difference, a, b, penalty)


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
    For a symmetric variable, use `gordax.smat` of a vector.
    """
    return _made("psd", _semidefinite, matrix, penalty)


def inside(a: ArrayLike, cone: Cone, *, penalty: ArrayLike | None = None) -> Constraint:
    """The constraint that `a` is in the cone, along its last axis. Leading axes stack.

    The dual is in the dual cone. With a `penalty`, `a + eu` must be in the cone for some
    `e ≥ 0`, and the cost rises by `penalty · e`. Here `u` is the cone's interior point,
    scaled so that its largest entry is 1. For `SecondOrder`, `e` is `max(‖a[1:]‖ − a[0], 0)`.
    """
    return _made("inside", _member, a, cone, penalty)


def is_constraint(node: Any) -> bool:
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


def _made(kind: str, make: Any, *arguments: Any) -> Constraint:
    frames = traceback.walk_stack(None)
    line = location((frame.f_code.co_filename, number) for frame, number in frames)
    try:
        return Constraint(**dict(kind=kind, line=line) | make(*arguments))
    except _Fault as fault:
        if not _is_deferred.get():
            raise ValueError(f"gordax.{kind} {fault}") from None
        return Constraint(kind, line, fault=str(fault))


def _floats(*given: Any, may_be_complex: bool = False) -> list[Array]:
    try:
        arrays = list(map(jnp.asarray, given))
    except (TypeError, ValueError) as error:
        raise _Fault(f"needs arrays of numbers. {error}") from None
    dtype = jnp.result_type(*arrays, 1.0)
    if dtype.kind == "c" and not may_be_complex:
        raise _Fault("is complex. State its real and imaginary parts, each on its own.")
    return [v if v.dtype == dtype else v.astype(dtype) for v in arrays]


def _broadcast(*given: Any) -> list[Array]:
    arrays = _floats(*given)
    try:
        shape = jnp.broadcast_shapes(*(v.shape for v in arrays))
    except ValueError:
        *others, last = (str(v.shape) for v in arrays)
        raise _Fault(
            f"has sides of shapes {', '.join(others)} and {last}, which do not broadcast. "
            "Shapes are matched from their last axes; add an axis with [:, None]."
        ) from None
    return [jnp.broadcast_to(v, shape) for v in arrays]


def _penalties(penalty: Any, shape: tuple[int, ...]) -> Array | None:
    if penalty is None:
        return None
    (penalty,) = _floats(penalty)
    try:
        return jnp.broadcast_to(penalty, shape)
    except ValueError:
        raise _Fault(
            f"has a penalty of shape {penalty.shape}, which does not broadcast to {shape}."
        ) from None


def _difference(a: Any, b: Any, penalty: Any) -> dict[str, Any]:
    a, b = _broadcast(a, b)
    return dict(value=a - b, penalty=_penalties(penalty, a.shape))


def _interval(lower: Any, a: Any, upper: Any, penalty: Any) -> dict[str, Any]:
    lower, a, upper = _broadcast(lower, a, upper)
    return dict(value=a, lower=lower, upper=upper, penalty=_penalties(penalty, a.shape))


def _semidefinite(matrix: Any, penalty: Any) -> dict[str, Any]:
    (matrix,) = _floats(matrix, may_be_complex=True)
    if matrix.ndim < 2 or not 0 < matrix.shape[-1] == matrix.shape[-2]:
        raise _Fault(f"needs square matrices, but has shape {matrix.shape}.")
    cone = (HermitianPSD if jnp.iscomplexobj(matrix) else PSD)(matrix.shape[-1])
    return _member(pack(matrix), cone, penalty) | dict(matrix=matrix)


def _member(a: Any, cone: Any, penalty: Any) -> dict[str, Any]:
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
        return dict(kind="at_most", value=-a, penalty=_penalties(penalty, a.shape))
    leaves, structure = jax.tree.flatten(cone)
    arrays = tuple(filter(eqx.is_array, leaves))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return dict(
        value=a,
        penalty=_penalties(penalty, a.shape[:-1]),
        parameters=arrays,
        cone=_Cone(structure, others, tuple(v.shape for v in arrays)),
    )


def cones_of(constraint: Constraint, parameters: list[Any], count: int) -> list[Cone]:
    """The cone of each of its vectors, given the values of its `parameters`."""
    kind = constraint.cone
    assert kind is not None
    leads = [
        v.shape[: v.ndim - len(own)]
        for v, own in zip(parameters, kind.shapes, strict=True)
    ]
    distinct = max(map(math.prod, leads), default=1)
    if distinct <= 1:
        arrays = (
            v.reshape(own) for v, own in zip(parameters, kind.shapes, strict=True)
        )
        return [kind.with_arrays(arrays)] * count if count else []
    stacks = [
        v.reshape(-1, *own) for v, own in zip(parameters, kind.shapes, strict=True)
    ]
    cones = (kind.with_arrays(v[k] for v in stacks) for k in range(distinct))
    return [cone for cone in cones for _ in range(count // distinct)]
