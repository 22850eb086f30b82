"""A convex set is its barrier: derivatives and the conjugate follow from it."""

import abc
import inspect
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple, SupportsIndex

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..backend.precision import full_products
from ..loops import while_loop
from ..shapes import Count, Flag, Scalar
from ..tracing import frozen
from .metric import DenseMetric, Metric, Square, Vector, columns, dot

_FORWARD_MODE = 8
"""Up to this many rows, derivatives are taken in forward mode. In reverse mode XLA may
round a shared scalar differently for each row, which tilts a huge gradient's direction."""
_HESSIAN_SHIFT = 32
"""In `eps` for each row, what makes a rounded Hessian positive definite. A larger shift
would leave the second pass too little to work with, very near the boundary."""
_QUADRATIC_REGION = 0.25
"""Below this decrement, Newton's method takes full steps, and each halves it at least."""
_TRIAL_LENGTHS = 6
"""Above it, it tries so many lengths: the damped one, and its doublings."""
_PROOF_DECREMENT = 0.5
"""A last decrement below this proves that there is a minimum, with room for rounding."""


class ConvexSet(eqx.Module):
    """A closed convex set with no line in it, given by a self-concordant barrier.

    A subclass needs `barrier`, `interior_point` and `degree`. It may override any other
    method with a faster closed form. Its array fields are differentiable parameters.
    """

    _is_generic: ClassVar[bool] = True
    """In a class's own body: its methods hold for any barrier, and are no closed forms."""
    _closed_forms: ClassVar[frozenset[str]] = frozenset()
    """The closed forms, each of which a class declares by defining it."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        specific = [kind for kind in cls.__mro__ if "_is_generic" not in vars(kind)]
        cls._closed_forms = frozenset(name for kind in specific for name in vars(kind))
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, full_products(method))

    @abc.abstractmethod
    def barrier(self, s: Vector) -> Scalar:
        """`F(s)`: NaN or +inf outside, unless `contains` is overridden."""

    @abc.abstractmethod
    def interior_point(self) -> Float[ArrayLike, " dim"]:
        """A point well inside; for a cone, the best is the one with `s = −∇F(s)`."""

    @abc.abstractmethod
    def degree(self) -> Float[ArrayLike, ""]:
        """The barrier parameter: a bound on `⟨∇F, ∇²F⁻¹∇F⟩`."""

    @property
    def dim(self) -> int:
        """The number of rows."""
        return jax.eval_shape(lambda: jnp.asarray(self.interior_point())).shape[0]

    @property
    def _is_built_in(self) -> bool:
        """Whether the barrier is one of this package's, which need no checks."""
        return type(self).__module__.startswith("gordax.")

    @property
    def _inverts_by_newton(self) -> bool:
        """Whether `invert_gradient` is Newton's method, and not a closed form."""
        return "invert_gradient" not in self._closed_forms

    def contains(self, s: Vector) -> Flag:
        """Whether `s` is in the interior."""
        return jnp.isfinite(self.barrier(s))

    def valid(self) -> Bool[ArrayLike, ""]:
        """Whether parameters that were traced at construction are in their range."""
        s = jnp.asarray(self.interior_point(), float)
        if self._is_built_in:
            return self.contains(s)
        return self.contains(s) & jnp.all(jnp.isfinite(self.metric(s).solve(s)))

    def gradient(self, s: Vector) -> Vector:
        """`∇F(s)`."""
        mode = jax.jacfwd if s.size <= _FORWARD_MODE else jax.grad
        return mode(lambda s: self.barrier(s).astype(s.dtype))(s)

    def hessian(self, s: Vector, v: Vector) -> Vector:
        """`∇²F(s) v`."""
        return jax.jvp(self.gradient, (s,), (v,))[1]

    def third(self, s: Vector, u: Vector, v: Vector) -> Vector:
        """`∇³F(s)[u, v]`."""
        return jax.jvp(lambda s: self.hessian(s, v), (s,), (u,))[1]

    def metric(self, s: Vector) -> Metric:
        """`∇²F(s)` in factored form.

        The explicit Hessian loses its small eigenvalues to rounding near the boundary.
        So its factor is used only as a change of coordinates, in which the Hessian is
        computed again.
        """
        identity = jnp.eye(s.size, dtype=s.dtype)
        rough = columns(lambda v: self.hessian(s, v), identity)
        shift = _HESSIAN_SHIFT * s.size * float(jnp.finfo(s.dtype).eps)
        first = DenseMetric.of(rough * (1 + shift * identity))
        return first.compose(in_frame(self, s, first.frame))

    def conjugate(self, y: Vector) -> Scalar:
        """`F*(y) = sup ⟨y, s⟩ − F(s)`, which is +inf outside its domain."""
        s = self.conjugate_gradient(y)
        return jnp.where(self.contains(s), dot(y, s) - self.barrier(s), jnp.inf)

    def conjugate_gradient(self, y: Vector) -> Vector:
        """`∇F*(y)`: `invert_gradient`, with implicit derivatives of every order."""
        return _conjugate_gradient(self, y)

    def invert_gradient(self, y: Vector) -> Vector:
        """The `s` with `∇F(s) = y`, or a point outside if there is none.

        This is Newton's method. A closed form in its place need not be differentiable.
        """
        return newton_inverse(self, y, jnp.asarray(self.interior_point(), y.dtype))


class _Newton(NamedTuple):
    s: Vector
    decrement: Scalar
    is_going: Flag | bool
    steps: Count | int


def newton_inverse(
    domain: ConvexSet, y: Vector, start: Vector, max_steps: int = 300
) -> Vector:
    """Minimise `F(s) − ⟨y, s⟩` from an interior point; NaN if it has no minimum.

    A decrement below 1 proves that there is one (Nesterov and Nemirovskii, 1994).
    """
    tolerance = float(jnp.finfo(y.dtype).eps) ** 0.5

    def step(state: _Newton) -> _Newton:
        metric = domain.metric(state.s)
        scaled = metric.inverse_root_t(y - domain.gradient(state.s))
        decrement = jnp.sqrt(dot(scaled, scaled))
        d = metric.inverse_root(scaled)
        s = state.s + _newton_length(domain, y, state.s, d, decrement) * d
        was_near = state.decrement < _QUADRATIC_REGION
        has_stalled = was_near & (decrement > state.decrement / 2)
        is_going = (decrement > tolerance) & ~has_stalled & (state.steps < max_steps)
        return _Newton(s, decrement, is_going, state.steps + 1)

    first = _Newton(start, jnp.full((), jnp.inf, y.dtype), is_going=True, steps=0)
    last = while_loop(lambda state: state.is_going, step, first, y)
    return jnp.where(last.decrement < _PROOF_DECREMENT, last.s, jnp.nan)


def _newton_length(
    domain: ConvexSet, y: Vector, s: Vector, d: Vector, decrement: Scalar
) -> Scalar:
    def objective(length: Scalar) -> Scalar:
        trial = s + length * d
        value = domain.barrier(trial) - length * dot(y, d)
        return jnp.where(domain.contains(trial), value, jnp.inf)

    lengths = 2 ** jnp.arange(_TRIAL_LENGTHS, dtype=y.dtype) / (1 + decrement)
    best = lengths[jnp.argmin(jax.vmap(objective)(lengths))]
    return jnp.where(decrement < _QUADRATIC_REGION, 1, best)


@eqx.filter_custom_jvp
def _conjugate_gradient(domain: ConvexSet, y: Vector) -> Vector:
    # A closed form cancels, and its uses must all see one rounding of it.
    return jax.lax.optimization_barrier(domain.invert_gradient(y))


@_conjugate_gradient.def_jvp
def _conjugate_gradient_jvp(
    primals: tuple[ConvexSet, Vector], tangents: tuple[PyTree, Vector | None]
) -> tuple[Vector, Vector]:
    """Differentiate `∇F(s) = y`."""
    domain, y = primals
    s = _conjugate_gradient(domain, y)
    _, rhs = eqx.filter_jvp(lambda domain, y: y - domain.gradient(s), primals, tangents)
    if rhs is None:
        return s, jnp.zeros_like(s)
    return s, inverse_hessian(domain, s, rhs)


def inverse_hessian(domain: ConvexSet, s: Vector, v: Vector) -> Vector:
    """`∇²F(s)⁻¹ v`, with derivatives that never look inside the factorisation."""
    metric = frozen(domain).metric(jax.lax.stop_gradient(s))
    return jax.lax.custom_linear_solve(
        lambda v: domain.hessian(s, v), v, lambda _, v: metric.solve(v), symmetric=True
    )


def in_frame(
    domain: ConvexSet, s: Vector, frame: Square, u: Vector | None = None
) -> Square:
    """The matrix of `∇²F(s)`, or of `∇³F(s)[u]`, in the basis of `frame`'s columns."""
    if s.size > _FORWARD_MODE:
        if u is None:
            return frame.T @ columns(lambda v: domain.hessian(s, v), frame)
        return frame.T @ columns(lambda v: domain.third(s, u, v), frame)

    def along(function: Callable[[Vector], Array]) -> Callable[[Vector], Array]:
        """The derivatives along the frame's columns."""
        return lambda s: jax.vmap(lambda v: jax.jvp(function, (s,), (v,))[1])(frame.T)

    hessian = along(along(lambda s: domain.barrier(s).astype(s.dtype)))
    return hessian(s) if u is None else jax.jvp(hessian, (s,), (u,))[1]


def checked_size(value: SupportsIndex, name: str, least: int) -> int:
    """A cone's size argument as an integer, or an error that names it."""
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, but is {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, but is {size}.")
    return size


def size_field(name: str, least: int) -> int:
    """A required static field, whose argument goes through `checked_size`."""
    return eqx.field(static=True, converter=lambda n: checked_size(n, name, least))
