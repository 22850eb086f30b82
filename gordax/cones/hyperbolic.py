"""The hyperbolicity cone of a polynomial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from ..loops import while_loop
from ..shapes import Count, Flag, Scalar
from ..tracing import frozen
from .base import Cone
from .check import require_sound
from .custom import PointLike, ScalarFunction, adopted, checked_point
from .metric import Vector

_MAX_STEPS = 2000


class _RootSearch(NamedTuple):
    t: Scalar
    """A bound from above on the largest root."""
    is_undecided: Flag | bool
    steps: Count | int


class Hyperbolic(Cone):
    """The rows `s` for which `t ↦ p(s + t e)` has only negative roots, and the closure.

    The barrier is `−ln p` (Güler, 1997).

    Args:
        polynomial: The homogeneous polynomial `p`, as a function or an Equinox module.
            For every `s`, all roots of `t ↦ p(s + t e)` must be real.
        direction: The direction `e`.
    """

    polynomial: ScalarFunction
    direction: Float[ArrayLike, " dim"]

    def __init__(self, polynomial: ScalarFunction, direction: PointLike):
        self.direction = checked_point(direction, "direction")
        self.polynomial = adopted(polynomial, self.direction, "polynomial")

    def __check_init__(self) -> None:
        require_sound(self)

    @property
    def _is_built_in(self) -> bool:
        return False

    def barrier(self, s: Vector) -> Scalar:
        sign = jnp.sign(self.polynomial(jnp.asarray(self.direction, s.dtype)))
        return -jnp.log(sign * self.polynomial(s))

    def interior_point(self) -> Float[ArrayLike, " dim"]:
        return self.direction

    def contains(self, s: Vector) -> Flag:
        """The polynomial is positive elsewhere too, so look for its largest root.

        From above, Newton's method never passes that root, and each step covers at
        least `1/degree` of the way to it.
        """
        cone = frozen(self)
        s = jax.lax.stop_gradient(s)
        e = jnp.asarray(cone.direction, s.dtype)
        degree = jnp.asarray(cone.degree(), s.dtype)

        def newton(state: _RootSearch) -> _RootSearch:
            t = state.t
            value, slope = jax.jvp(cone.barrier, (s + t * e,), (e,))
            step = jnp.where(jnp.isfinite(value) & (slope < 0), -1 / slope, jnp.nan)
            is_undecided = (
                (step <= t) & (degree * step >= t) & (state.steps < _MAX_STEPS)
            )
            return _RootSearch(t - step.astype(s.dtype), is_undecided, state.steps + 1)

        # The local norm at e is that of the vector of roots.
        above = 2 * jnp.sqrt(s @ cone.hessian(e, s))
        first = _RootSearch(above, is_undecided=True, steps=0)
        last = while_loop(lambda state: state.is_undecided, newton, first, s)
        return (last.t < 0) & jnp.isfinite(cone.barrier(s))
