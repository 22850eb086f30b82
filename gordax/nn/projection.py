"""A smooth projection onto the inside of a convex set."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.sparse

from .. import Cone, Problem, Solution, solve
from .base import Layer, checked_input, fixed_options

_DATA = ("A", "b", "G", "h", "lb", "ub", "C", "l", "u")


class _Constants:
    """Arrays for a static field, equal when their values are."""

    def __init__(self, values: dict[str, Any]):
        self.values = values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constants) and bool(
            eqx.tree_equal(self._arrays(), other._arrays())
        )

    def _arrays(self) -> dict[str, Any]:
        return {
            k: (v.data, v.indices, v.indptr, v.shape) if scipy.sparse.issparse(v) else v
            for k, v in self.values.items()
        }

    def __hash__(self) -> int:
        return hash(tuple(self.values))

    def __repr__(self) -> str:
        return f"<{', '.join(self.values)}>"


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
        **options: Any,
    ):
        data = _take_data(options)
        values: dict[str, Any] = {k: _constant(k, v) for k, v in data.items()}
        if cones is not None:
            values["cones"] = [cones] if isinstance(cones, Cone) else list(cones)
        self.size = size
        self.constraints = _Constants(values)
        self.options = fixed_options(gap=gap, **options)

    def problem(self, *inputs: Any, **data: Any) -> Problem:
        (x,) = inputs
        x = checked_input(x, self.size)
        constants = {
            name: value if name == "cones" else value.astype(x.dtype)
            for name, value in self.constraints.values.items()
        }
        with jax.ensure_compile_time_eval():
            identity = lx.DiagonalLinearOperator(jnp.ones(self.size, x.dtype))
        return Problem(-x, P=identity, **constants | data)

    def solve(self, *inputs: Any, **options: Any) -> Solution:
        problem = self.problem(*inputs, **_take_data(options))
        options = dict(self.options) | options
        if (gap := options["gap"]) is not None:
            # A slack is about μ/‖x‖, and must stand out from a rounding of eps·‖x‖.
            bounds = sum(bound is not None for bound in (problem.lb, problem.ub))
            rows = problem.cones.dim + bounds * self.size
            rows += sum(v.size for v in (problem.l, problem.u) if v is not None)
            eps = float(jnp.finfo(problem.c.dtype).eps)
            # The derivative of `max` is NaN where XLA recomputes its operand differently.
            least = 8 * eps * rows * problem.c[jnp.argmax(jnp.abs(problem.c))] ** 2
            options["gap"] = jnp.where((gap > 0) & (least > gap), least, gap)
        return solve(problem, **options)


def _take_data(options: dict[str, Any]) -> dict[str, Any]:
    taken = {name: options.pop(name, None) for name in _DATA}
    return {name: value for name, value in taken.items() if value is not None}


def _constant(name: str, value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value, dtype=float, copy=True)
    try:
        return np.array(value.todense() if hasattr(value, "todense") else value, float)
    except jax.errors.TracerArrayConversionError:
        raise ValueError(
            f"{name} is traced, but a Projection keeps only constants. Make it with "
            f"NumPy, or pass it with each call: layer(x, {name}=...)."
        ) from None
