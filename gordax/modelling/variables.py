"""The variables of a model, and the real numbers that stand for them in a problem."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, PyTree

from ..shapes import Indices
from .tracing import named


class _MatrixVariable(eqx.Module):
    order: int = eqx.field(static=True)
    dtype: DTypeLike | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or self.order < 1:
            raise ValueError(
                f"order must be a whole number from 1 up, but is {self.order!r}."
            )


class Symmetric(_MatrixVariable):
    """In place of an array among the variables: a symmetric matrix.

    Args:
        order: Its number of rows.
        dtype: The type of its entries. By default it is JAX's default float.
    """


class Hermitian(_MatrixVariable):
    """In place of an array among the variables: a complex Hermitian matrix.

    Args:
        order: Its number of rows.
        dtype: The type of its entries. By default it is JAX's default complex type.
    """


class Variable(NamedTuple):
    """A leaf of the user's variables. Each of its entries is `numbers[real] + i · sign ·
    numbers[imaginary]`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    """That of its numbers."""
    labels: list[str]
    """The name of each of its numbers."""
    real: Indices | None = None
    """`None` for a real array, which is its own numbers."""
    imaginary: Indices | None = None
    sign: Indices | None = None

    @property
    def numbers(self) -> jax.ShapeDtypeStruct:
        shape = self.shape if self.real is None else (len(self.labels),)
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def value(self, numbers: Float[Array, "*numbers"]) -> Inexact[Array, "*shape"]:
        if self.real is None:
            return numbers.reshape(self.shape)
        if self.imaginary is None or self.sign is None:
            return numbers[self.real]
        imaginary = self.sign.astype(numbers.dtype) * numbers[self.imaginary]
        return jax.lax.complex(numbers[self.real], imaginary)

    def numbers_of(
        self, leaf: Inexact[Array, "*shape"] | _MatrixVariable
    ) -> Float[Array, "*numbers"]:
        """A matrix that is given by its order alone counts as zero."""
        if isinstance(leaf, _MatrixVariable):
            return jnp.zeros(self.numbers.shape, self.dtype)
        if self.real is None:
            return jnp.asarray(leaf, self.dtype)
        return (
            jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)
            .ravel()
            .astype(self.dtype)
        )


def is_leaf(node: object) -> bool:
    return isinstance(node, _MatrixVariable)


def variables_of(tree: PyTree) -> list[Variable]:
    """One for each leaf, in single precision at least."""
    variables = list(itertools.starmap(_variable, named(tree, "x", is_leaf)))
    if not any(variable.labels for variable in variables):
        raise ValueError("variables must hold at least one number.")
    return variables


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as `x[3,1]`."""
    indices = itertools.product(*(map(str, range(size)) for size in shape))
    return [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]


def _variable(name: str, leaf: PyTree) -> Variable:
    if isinstance(leaf, _MatrixVariable):
        dtype = _real_type(float if leaf.dtype is None else leaf.dtype)
        return _matrix(name, leaf.order, dtype, isinstance(leaf, Hermitian))
    leaf = np.asarray(leaf) if isinstance(leaf, float | complex) else leaf
    dtype = getattr(leaf, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.inexact):
        raise ValueError(
            f"Variable {name!r} must be an array of floats, such as jnp.zeros(3), but is of "
            f"type {dtype or type(leaf).__name__}."
        )
    labels = entry_names(name, leaf.shape)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return Variable(leaf.shape, _real_type(dtype), labels)
    real = 2 * np.arange(len(labels)).reshape(leaf.shape)
    labels = [f"{label}.{part}" for label in labels for part in ("real", "imag")]
    return Variable(
        leaf.shape, _real_type(dtype), labels, real, real + 1, np.ones_like(real)
    )


def _matrix(name: str, order: int, dtype: np.dtype, is_hermitian: bool) -> Variable:
    """Its numbers are the upper triangle, and then any imaginary parts above the diagonal."""
    shape = (order, order)
    names = np.array(entry_names(name, shape)).reshape(shape)
    real = _mirrored(order, above=0, first=0)
    labels = names[np.triu_indices(order)].tolist()
    if not is_hermitian:
        return Variable(shape, dtype, labels, real)
    imaginary = _mirrored(order, above=1, first=len(labels))
    labels = [f"{label}.real" for label in labels]
    labels += [f"{label}.imag" for label in names[np.triu_indices(order, 1)]]
    rows, columns = np.indices(shape)
    return Variable(shape, dtype, labels, real, imaginary, np.sign(columns - rows))


def _mirrored(order: int, above: int, first: int) -> Indices:
    """A symmetric matrix that numbers the entries from so many diagonals `above` the main
    one."""
    rows, columns = np.triu_indices(order, above)
    places = np.zeros((order, order), int)
    places[rows, columns] = first + np.arange(rows.size)
    places[columns, rows] = places[rows, columns]
    return places


def _real_type(dtype: DTypeLike) -> np.dtype:
    real = jnp.promote_types(jnp.finfo(dtype).dtype, jnp.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(real))
