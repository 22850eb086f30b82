"""A convex set is its barrier: derivatives and the conjugate follow from it."""

import abc
import inspect
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.precision import full_products
from ..trees import Flag, Scalar, frozen, while_loop
from .metric import DenseMetric, Metric, Square, Vector, dot

# Up to this many rows, derivatives are taken in forward mode. In reverse mode XLA may
# round a shared scalar differently for each row, which tilts a huge gradient's direction.
_FORWARD_MODE = 8
_SHIFT = 32
"""In `eps` for each row, what makes a rounded Hessian positive definite. A larger shift
would leave the second pass too little to work with, very near the boundary."""

_COLUMNS_AT_ONCE = 128


class ConvexSet(eqx.Module):
    """A closed convex set with no line in it, given by a self-concordant barrier.

    A subclass needs `barrier`, `interior_point` and `degree`. It may override any other
    method with a faster closed form. Its array fields are differentiable parameters.
    """

    _is_generic: ClassVar[bool] = True
    """In a class's own body: its methods hold for any barrier, and are no closed forms."""
    _offers: ClassVar[frozenset[str]] = frozenset()
    """The closed forms, each of which a class declares by defining it."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        bodies = [vars(kind) for kind in cls.__mro__]
        cls._offers = frozenset().union(*(v for v in bodies if "_is_generic" not in v))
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
    def _proven(self) -> bool:
        """Whether the barrier is one of this package's, which need no checks."""
        return type(self).__module__.startswith("gordax.")

    @property
    def _searches(self) -> bool:
        """Whether `invert_gradient` is Newton's method, and not a closed form."""
        return "invert_gradient" not in self._offers

    def contains(self, s: Vector) -> Flag:
        """Whether `s` is in the interior."""
        return jnp.isfinite(self.barrier(s))

    def valid(self) -> Bool[ArrayLike, ""]:
        """Whether parameters that were traced at construction are in their range."""
        s = jnp.asarray(self.interior_point(), float)
        if self._proven:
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
        shift = _SHIFT * s.size * float(jnp.finfo(s.dtype).eps)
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


def newton_inverse(
    domain: ConvexSet, y: Vector, start: Vector, max_steps: int = 300
) -> Vector:
    """Minimise `F(s) − ⟨y, s⟩` from an interior point; NaN if it has no minimum.

    A decrement below 1 proves that there is one (Nesterov and Nemirovskii, 1994).
    """
    enough = float(jnp.finfo(y.dtype).eps) ** 0.5

    def newton(state: tuple[Any, ...]) -> tuple[Any, ...]:
        s, last, _, count = state
        metric = domain.metric(s)
        scaled = metric.inverse_root_t(y - domain.gradient(s))
        decrement = jnp.sqrt(dot(scaled, scaled))
        step = metric.inverse_root(scaled)

        def value(length: Scalar) -> Scalar:
            trial = s + length * step
            change = domain.barrier(trial) - length * dot(y, step)
            return jnp.where(domain.contains(trial), change, jnp.inf)

        lengths = 2 ** jnp.arange(6, dtype=y.dtype) / (1 + decrement)
        near = decrement < 0.25
        length = jnp.where(near, 1, lengths[jnp.argmin(jax.vmap(value)(lengths))])
        stalled = (last < 0.25) & (decrement > last / 2)
        going = (decrement > enough) & ~stalled & (count < max_steps)
        return s + length * step, decrement, going, count + 1

    state = (start, jnp.full((), jnp.inf, y.dtype), True, 0)
    s, decrement, *_ = while_loop(lambda state: state[2], newton, state, y)
    return jnp.where(decrement < 0.5, s, jnp.nan)


@eqx.filter_custom_jvp
def _conjugate_gradient(domain: ConvexSet, y: Vector) -> Vector:
    # A closed form cancels, and its uses must all see one rounding of it.
    return jax.lax.optimization_barrier(domain.invert_gradient(y))


@_conjugate_gradient.def_jvp
def _conjugate_gradient_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (domain, y) = primals
    s = _conjugate_gradient(*primals)
    _, rhs = eqx.filter_jvp(lambda d, y: y - d.gradient(s), (domain, y), tangents)
    return s, jnp.zeros_like(s) if rhs is None else inverse_hessian(domain, s, rhs)


def inverse_hessian(domain: ConvexSet, s: Vector, v: Vector) -> Vector:
    """`∇²F(s)⁻¹ v`, with derivatives that never look inside the factorisation."""
    metric = frozen(domain).metric(jax.lax.stop_gradient(s))
    return jax.lax.custom_linear_solve(
        lambda v: domain.hessian(s, v), v, lambda _, v: metric.solve(v), symmetric=True
    )


def columns(function: Callable[[Vector], Vector], matrix: Square) -> Square:
    """Apply a function to each column, a few at a time where there are many."""
    if matrix.shape[1] <= _COLUMNS_AT_ONCE:
        return jax.vmap(function, in_axes=1, out_axes=1)(matrix)
    return jax.lax.map(function, matrix.T, batch_size=32).T


def in_frame(
    domain: ConvexSet, s: Vector, frame: Square, u: Vector | None = None
) -> Square:
    """The matrix of `∇²F(s)`, or of `∇³F(s)[u]`, in the basis of `frame`'s columns."""
    if s.size > _FORWARD_MODE:
        form = domain.hessian if u is None else lambda s, v: domain.third(s, u, v)
        return frame.T @ columns(lambda v: form(s, v), frame)

    def along(function: Callable[[Vector], Array]) -> Callable[[Vector], Array]:
        return lambda s: jax.vmap(lambda v: jax.jvp(function, (s,), (v,))[1])(frame.T)

    matrix = along(along(lambda s: domain.barrier(s).astype(s.dtype)))
    return matrix(s) if u is None else jax.jvp(matrix, (s,), (u,))[1]


def checked_size(value: Any, name: str, least: int) -> int:
    """A cone's size argument as an integer, or an error that names it."""
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, but is {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, but is {size}.")
    return size


def size_field(name: str, least: int) -> Any:
    """A required static field, whose argument goes through `checked_size`."""
    return eqx.field(static=True, converter=lambda n: checked_size(n, name, least))
