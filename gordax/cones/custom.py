"""A cone from a user's barrier."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..backend.precision import cast, enable_x64, full_products
from ..shapes import Flag, Scalar
from ..tracing import is_traced
from ..unstable import ClosedJaxpr, Var, eval_jaxpr
from .base import Cone, Dual, OwnDual
from .check import require_sound
from .convex import ConvexSet
from .metric import Vector

ScalarFunction: TypeAlias = Callable[[Vector], Scalar]
"""A user's function, or an Equinox module: a barrier, say, or a test of membership."""
PointLike: TypeAlias = Float[ArrayLike, " dim"] | Sequence[float]


class GivenBarrier(ConvexSet):
    """A set whose barrier, interior point and membership test are arguments."""

    function: ScalarFunction
    point: Float[ArrayLike, " dim"]
    test: ScalarFunction | None

    def _adopt(
        self,
        barrier: ScalarFunction,
        interior_point: PointLike,
        contains: ScalarFunction | None,
    ) -> None:
        self.point = checked_point(interior_point, "interior_point")
        self.function = adopted(barrier, self.point, "barrier")
        self.test = self._optional(contains, "contains")

    def _optional(
        self, function: ScalarFunction | None, name: str
    ) -> ScalarFunction | None:
        return None if function is None else adopted(function, self.point, name)

    def __check_init__(self) -> None:
        require_sound(self)

    @property
    def _is_built_in(self) -> bool:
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

    dual_function: ScalarFunction | None

    def __init__(
        self,
        barrier: ScalarFunction,
        interior_point: PointLike,
        contains: ScalarFunction | None = None,
        dual_barrier: ScalarFunction | None = None,
    ):
        self._adopt(barrier, interior_point, contains)
        self.dual_function = self._optional(dual_barrier, "dual_barrier")

    def dual(self) -> Cone:
        return Dual(self) if self.dual_function is None else OwnDual(self)

    def dual_barrier(self, z: Vector) -> Scalar:
        if self.dual_function is None:
            return self.conjugate(-z)
        return jnp.asarray(self.dual_function(z), z.dtype)


def checked_point(point: PointLike, name: str) -> Float[ArrayLike, " dim"]:
    """A vector of floats, which stays concrete if it is."""
    vector = jnp.asarray(point) * 1.0 if is_traced(point) else np.asarray(point) * 1.0
    if vector.ndim != 1 or vector.size == 0 or vector.dtype.kind != "f":
        raise ValueError(
            f"{name} must be a vector of real numbers, but has shape {vector.shape} "
            f"and type {vector.dtype}."
        )
    return vector


@full_products
def adopted(
    function: ScalarFunction, point: Float[ArrayLike, " dim"], name: str
) -> ScalarFunction:
    """A user's scalar function, with any traced values that it closes over as leaves."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, but is {function!r}.")
    arrays, rest = eqx.partition(function, eqx.is_array)
    try:
        program, result = _traced(arrays, rest, point)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must be a JAX function of a vector with {np.size(point)} entries, "
            f"but failed on one: {error}"
        ) from error
    shape = getattr(result, "shape", None)
    if shape != ():
        got = f"a {type(result).__name__}" if shape is None else f"shape {shape}"
        raise ValueError(f"{name} must return a scalar, but returns {got}.")
    if not is_traced(program.consts):
        return function
    return _Closure.of(arrays, rest, point)


def _traced(
    arrays: PyTree, rest: PyTree, s: Float[ArrayLike, " dim"]
) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of a function that is split into its arrays and the rest, and its result."""

    def call(arrays: PyTree, s: Vector) -> Scalar:
        return eqx.combine(arrays, rest)(s)

    with jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(call, return_shape=True)(arrays, s)


class _OpenJaxpr:
    """A function's jaxpr for one type, without the tracers among its constants."""

    def __init__(self, program: ClosedJaxpr, tracer_ids: list[int]):
        self.jaxpr = program.jaxpr
        self.places = [tracer_ids.index(id(v)) for v in program.consts if is_traced(v)]
        self.constants = [None if is_traced(v) else v for v in program.consts]

    def __call__(self, captured: list[Array], *arguments: Array) -> Scalar:
        tracers = (captured[place] for place in self.places)
        constants = [next(tracers) if v is None else v for v in self.constants]
        typed_constants = _typed_as(constants, self.jaxpr.constvars)
        typed_arguments = _typed_as(arguments, self.jaxpr.invars)
        return eval_jaxpr(self.jaxpr, typed_constants, *typed_arguments)[0]


def _typed_as(values: Sequence[ArrayLike], variables: Sequence[Var]) -> list[Array]:
    pairs = zip(values, variables, strict=True)
    return [jnp.asarray(value, variable.aval.dtype) for value, variable in pairs]  # pyright: ignore[reportAttributeAccessIssue]


class _Closure(eqx.Module):
    """A function whose captured tracers are leaves.

    A jaxpr has fixed types, and a solve may compute in either, so there is one for each.
    """

    captured: list[Array]
    arrays: PyTree
    single: _OpenJaxpr = eqx.field(static=True)
    double: _OpenJaxpr = eqx.field(static=True)

    @staticmethod
    def of(arrays: PyTree, rest: PyTree, point: Float[ArrayLike, " dim"]) -> "_Closure":
        def traced_in(dtype: np.dtype) -> ClosedJaxpr:
            typed_arrays, s = jax.eval_shape(lambda v: cast(v, dtype), (arrays, point))
            program, _ = _traced(typed_arrays, rest, s)
            return program

        single = traced_in(np.dtype(np.float32))
        with enable_x64(True):
            double = traced_in(np.dtype(np.float64))
        tracers = {id(v): v for v in [*single.consts, *double.consts] if is_traced(v)}
        return _Closure(
            captured=list(tracers.values()),
            arrays=arrays,
            single=_OpenJaxpr(single, list(tracers)),
            double=_OpenJaxpr(double, list(tracers)),
        )

    def __call__(self, s: Vector) -> Scalar:
        jaxpr = self.double if jnp.result_type(s) == np.float64 else self.single
        return jaxpr(self.captured, *jax.tree.leaves((self.arrays, s)))
