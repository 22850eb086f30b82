"""A cone from a user's barrier."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..backend.precision import cast, enable_x64, full_products
from ..trees import Flag, Scalar, is_traced
from ..unstable import eval_jaxpr
from .base import Cone, Dual, OwnDual
from .check import require_sound
from .convex import ConvexSet
from .metric import Vector


class GivenBarrier(ConvexSet):
    """A set whose barrier, interior point and membership test are arguments."""

    function: Callable[[Vector], Scalar]
    point: Float[ArrayLike, " dim"]
    test: Callable[[Vector], Any] | None

    def _adopt(self, barrier: Any, interior_point: Any, contains: Any) -> None:
        self.point = checked_point(interior_point, "interior_point")
        self.function = adopted(barrier, self.point, "barrier")
        self.test = self._optional(contains, "contains")

    def _optional(self, function: Any, name: str) -> Any:
        return None if function is None else adopted(function, self.point, name)

    def __check_init__(self) -> None:
        require_sound(self)

    @property
    def _proven(self) -> bool:
        return False

    def barrier(self, s: Vector) -> Scalar:
        return jnp.asarray(self.function(s), s.dtype)

    def interior_point(self) -> Float[ArrayLike, " dim"]:
        return self.point

    @property
    def dim(self) -> int:
        return np.shape(self.point)[-1]

    def contains(self, s: Vector) -> Flag:
        finite = jnp.isfinite(self.barrier(s))
        return finite if self.test is None else finite & self.test(s)


class BarrierCone(GivenBarrier, Cone):
    """The cone that is defined by a logarithmically homogeneous self-concordant barrier.

    Its derivatives, its parameter `ν` and its conjugate are all found from the barrier.
    A barrier that is plainly unfit is refused here; `check_cone` looks harder.

    Args:
        barrier: `F(s)`, a scalar that is NaN or +inf outside the cone. The arrays of
            an Equinox module, and traced values that a function closes over, are
            differentiable parameters.
        interior_point: Any point well inside.
        contains: A test of membership, if the barrier is finite somewhere outside.
        dual_barrier: A barrier of the dual cone, for the methods that use one. By
            default they use the conjugate.
    """

    dual_function: Callable[[Vector], Scalar] | None

    def __init__(
        self,
        barrier: Callable[[Vector], Any],
        interior_point: Any,
        contains: Callable[[Vector], Any] | None = None,
        dual_barrier: Callable[[Vector], Any] | None = None,
    ):
        self._adopt(barrier, interior_point, contains)
        self.dual_function = self._optional(dual_barrier, "dual_barrier")

    def dual(self) -> Cone:
        return Dual(self) if self.dual_function is None else OwnDual(self)

    def dual_barrier(self, z: Vector) -> Scalar:
        if self.dual_function is None:
            return self.conjugate(-z)
        return jnp.asarray(self.dual_function(z), z.dtype)


def checked_point(point: Any, name: str) -> Float[ArrayLike, " dim"]:
    """A vector of floats, which stays concrete if it is."""
    vector = jnp.asarray(point) * 1.0 if is_traced(point) else np.asarray(point) * 1.0
    if vector.ndim != 1 or vector.size == 0 or vector.dtype.kind != "f":
        raise ValueError(
            f"{name} must be a vector of real numbers, but has shape {vector.shape} "
            f"and type {vector.dtype}."
        )
    return vector


@full_products
def adopted(function: Any, point: Float[ArrayLike, " dim"], name: str) -> Any:
    """A user's scalar function, with any traced values that it closes over as leaves."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, but is {function!r}.")
    arrays, rest = eqx.partition(function, eqx.is_array)

    def trace(arrays: Any, s: Any) -> Any:
        def call(arrays: Any, s: Vector) -> Any:
            return eqx.combine(arrays, rest)(s)

        with jax.numpy_dtype_promotion("standard"):
            return jax.make_jaxpr(call, return_shape=True)(arrays, s)

    try:
        traced, result = trace(arrays, point)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must be a JAX function of a vector with {np.size(point)} entries, "
            f"but failed on one: {error}"
        ) from error
    shape = getattr(result, "shape", None)
    if shape != ():
        got = f"a {type(result).__name__}" if shape is None else f"shape {shape}"
        raise ValueError(f"{name} must return a scalar, but returns {got}.")
    if not is_traced(traced.consts):
        return function
    # A jaxpr has fixed types, and a solve may compute in either.
    programs = []
    for dtype in map(np.dtype, (np.float32, np.float64)):
        with enable_x64(True) if dtype == np.float64 else contextlib.nullcontext():
            given = jax.eval_shape(lambda v, to=dtype: cast(v, to), (arrays, point))
            programs.append(trace(*given)[0])
    tracers = {id(v): v for p in programs for v in p.consts if is_traced(v)}
    forms = (_Form(program, list(tracers)) for program in programs)
    return _Closure(list(tracers.values()), arrays, tuple(forms))


class _Form:
    """A function's jaxpr for one type, without the tracers among its constants."""

    def __init__(self, program: Any, tracers: list[int]):
        self.jaxpr = program.jaxpr
        self.places = [tracers.index(id(v)) for v in program.consts if is_traced(v)]
        self.constants = [None if is_traced(v) else v for v in program.consts]

    def __call__(self, captured: list[Array], *arguments: Array) -> Array:
        given = (captured[place] for place in self.places)
        values = [next(given) if v is None else v for v in self.constants]
        variables = self.jaxpr.constvars + self.jaxpr.invars
        pairs = zip((*values, *arguments), variables, strict=True)
        typed = [jnp.asarray(value, v.aval.dtype) for value, v in pairs]
        constants = typed[: len(values)]
        arguments = tuple(typed[len(values) :])
        return eval_jaxpr(self.jaxpr, constants, *arguments)[0]


class _Closure(eqx.Module):
    captured: list[Array]
    arrays: Any
    forms: tuple[_Form, ...] = eqx.field(static=True)

    def __call__(self, s: Vector) -> Array:
        is_wide = jnp.result_type(s) == np.float64
        return self.forms[is_wide](self.captured, *jax.tree.leaves((self.arrays, s)))
