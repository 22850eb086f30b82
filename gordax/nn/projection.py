"""A smooth projection onto the inside of a convex set."""

from collections.abc import Iterable
from typing import TypedDict, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from .. import Cone, Problem, Solution, solve
from ..model import DenseLike, MatrixLike
from ..shapes import Scalar
from .base import Layer, checked_input
from .options import CallOptions, SolveOptions, fixed_options

_Constant = np.ndarray | scipy.sparse.csr_array


class _Data(TypedDict, total=False):
    """The constraints, as `Problem` takes them."""

    A: MatrixLike | None
    b: DenseLike | None
    G: MatrixLike | None
    h: DenseLike | None
    lb: DenseLike | None
    ub: DenseLike | None
    C: MatrixLike | None
    l: DenseLike | None
    u: DenseLike | None


class _DataAndOptions(_Data, SolveOptions, total=False):
    pass


class _DataAndCallOptions(_Data, CallOptions, total=False):
    pass


class _Constants:
    """Constraints for a static field, equal when their values are."""

    def __init__(self, arrays: dict[str, _Constant], cones: list[Cone] | None):
        self.arrays = arrays
        self.cones = cones

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constants):
            return False
        return bool(eqx.tree_equal(self._as_tree(), other._as_tree()))

    def __hash__(self) -> int:
        return hash(tuple(self.arrays))

    def __repr__(self) -> str:
        names = list(self.arrays) if self.cones is None else [*self.arrays, "cones"]
        return f"<{', '.join(names)}>"

    def _as_tree(self) -> PyTree:
        arrays = {
            name: v
            if isinstance(v, np.ndarray)
            else (v.data, v.indices, v.indptr, v.shape)
            for name, v in self.arrays.items()
        }
        return arrays, self.cones


class Projection(Layer):
    """The layer `x ↦ argmin ½‖y − x‖²` subject to the constraints of a `Problem`.

    The output is strictly inside the inequalities, and within `√(2 gap)` of the exact
    projection. The layer has no weights, so weight decay cannot move its constraints.

    Any of their arrays may also be passed with a call, as in `layer(x, h=limits)`. Those
    may be traced, and are differentiable.

    Args:
        size: The length of the input and of the output.
        cones: The blocks of `K`, as in `Problem`. `None` means `Gy ≤ h`.
        gap: The duality gap of the output. It is increased for an input so large that
            rounding would put the output on the boundary. `None` gives the exact
            projection, to tolerance, which is not strictly inside.
        options: The constant `A`, `b`, `G`, `h`, `lb`, `ub`, `C`, `l` and `u`, as in
            `Problem`, and other arguments of `gordax.solve`, such as `solver`.
    """

    size: int = eqx.field(static=True)
    constraints: _Constants = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        *,
        cones: Iterable[Cone] | Cone | None = None,
        gap: float | None = 1e-3,
        **options: Unpack[_DataAndOptions],
    ):
        arrays = {k: _constant(k, v) for k, v in _take_data(options).items()}
        if cones is not None:
            cones = [cones] if isinstance(cones, Cone) else list(cones)
        self.size = size
        self.constraints = _Constants(arrays, cones)
        self.options = fixed_options(gap, options)

    def problem(self, *inputs: PyTree, **data: MatrixLike | None) -> Problem:
        (x,) = inputs
        x = checked_input(x, self.size)
        fields = {k: v.astype(x.dtype) for k, v in self.constraints.arrays.items()}
        with jax.ensure_compile_time_eval():
            identity = lx.DiagonalLinearOperator(jnp.ones(self.size, x.dtype))
        return Problem(
            -x, P=identity, **{"cones": self.constraints.cones, **fields, **data}
        )

    def solve(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, *inputs: PyTree, **options: Unpack[_DataAndCallOptions]
    ) -> Solution:
        problem = self.problem(*inputs, **_take_data(options))
        merged = self._overridden(options)
        gap = merged.get("gap")
        if gap is not None:
            least = _least_gap(problem)
            merged["gap"] = jnp.where(jnp.greater(gap, 0) & (least > gap), least, gap)
        return solve(problem, **merged)


def _least_gap(problem: Problem) -> Scalar:
    """A slack is about μ/‖x‖, and must stand out from a rounding of eps·‖x‖."""
    limits = (problem.lb, problem.ub, problem.l, problem.u)
    rows = problem.cones.dim + sum(v.size for v in limits if v is not None)
    eps = float(jnp.finfo(problem.c.dtype).eps)
    # The derivative of `max` is NaN where XLA recomputes its operand differently.
    largest = problem.c[jnp.argmax(jnp.abs(problem.c))]
    return 8 * eps * rows * largest**2


def _take_data(options: _Data) -> dict[str, MatrixLike]:
    """Remove the constraints from the options, and return those that are present."""
    keywords = cast(dict[str, MatrixLike | None], options)
    taken = {name: keywords.pop(name, None) for name in _Data.__annotations__}
    return {name: value for name, value in taken.items() if value is not None}


def _constant(name: str, value: MatrixLike) -> _Constant:
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value, dtype=float, copy=True)
    try:
        to_dense = getattr(value, "todense", None)
        return np.array(value if to_dense is None else to_dense(), float)
    except jax.errors.TracerArrayConversionError:
        raise ValueError(
            f"{name} is traced, but a Projection keeps only constants. Make it with "
            f"NumPy, or pass it with each call: layer(x, {name}=...)."
        ) from None
