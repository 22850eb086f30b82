"""One member of a problem in NumPy and SciPy, for the code that explains a failure.

Nothing here computes in JAX, so it is safe in a callback.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped
from scipy.sparse import csr_array, eye_array

from ..cones import ConvexSet, Nonnegative, Stack
from ..linalg.matrices import NegatedIdentity, Stored
from ..unstable import BCOO
from .problem import RANKS, Names, Problem, SetProblem

Vector: TypeAlias = Float[np.ndarray, " _"]
Field: TypeAlias = Vector | csr_array

_RANKS = {**RANKS, "A_eq": 2, "b_eq": 1}


class Snapshot(NamedTuple):
    """The data in float64, by the names of the problem's fields. An absent one has no key."""

    fields: dict[str, Field]
    cones: Sequence[ConvexSet]
    names: Names
    dtype: np.dtype
    """The type that the solver works in."""
    rounding: float
    """The `eps` of a `P` that came in 16 bits or fewer, or else zero."""

    @staticmethod
    def of(problem: Problem | SetProblem, member: int = 0) -> "Snapshot":
        """`member` indexes the fields that have a batch axis."""
        assert dataclasses.is_dataclass(problem)
        fields = {}
        for name in (field.name for field in dataclasses.fields(problem)):
            value = getattr(problem, name)
            if name in _RANKS and value is not None:
                fields[name] = _fetched(value, _RANKS[name], member)
        dtype = np.dtype(problem.c.dtype)
        single = jax.tree.map(
            lambda node: _one_stack(node, member) if isinstance(node, Stack) else node,
            problem,
            is_leaf=lambda node: isinstance(node, Stack),
        )
        if not isinstance(single, Problem):
            return Snapshot(fields, single.sets, Names(), dtype, rounding=0.0)
        names = single.names or Names()
        return Snapshot(fields, list(single.cones), names, dtype, single._rounding)

    @property
    def vectors(self) -> dict[str, Vector]:
        return {k: v for k, v in self.fields.items() if isinstance(v, np.ndarray)}

    @property
    def matrices(self) -> dict[str, csr_array]:
        return {k: v for k, v in self.fields.items() if isinstance(v, csr_array)}

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.vectors["c"].size

    @property
    def orthant(self) -> Bool[np.ndarray, " m"]:
        """Which rows of `G` are plain inequalities."""
        return orthant_rows(self.cones)

    def variable(self, index: int) -> str:
        return _named(self.names.columns, index) or f"x[{index}]"

    def row(self, matrix: str, index: int) -> str:
        """A row of `"A"`, `"G"` or `"C"`."""
        row_names, _ = self._axis_names(matrix)
        return _named(row_names, index) or f"{matrix}[{index}]"

    def bound(self, side: str, index: int) -> str:
        """The name of a variable's `"lb"` or `"ub"`, if it has one of its own."""
        return _named(self.names.lower if side == "lb" else self.names.upper, index)

    def entry(self, field: str, index: tuple[int, ...]) -> str:
        """Such as `G[2, 0]`, followed by the names of its row and column, if any."""
        text = f"{field}[{', '.join(map(str, index))}]" if index else field
        labels = [
            label for label in map(_named, self._axis_names(field), index) if label
        ]
        return f"{text} ({', '.join(labels)})" if labels else text

    def _axis_names(self, field: str) -> list[tuple[str, ...]]:
        """The names along each axis of a field."""
        names = self.names
        table = {
            "c": [names.columns],
            "lb": [names.columns],
            "ub": [names.columns],
            "P": [names.columns, names.columns],
            "A": [names.equalities, names.columns],
            "b": [names.equalities],
            "G": [names.inequalities, names.columns],
            "h": [names.inequalities],
            "C": [names.ranges, names.columns],
            "l": [names.ranges],
            "u": [names.ranges],
            "penalty": [names.ranges],
        }
        return table.get(field, [])


def height(matrix: csr_array) -> int:
    """The number of rows."""
    return matrix.indptr.size - 1


def orthant_rows(cones: Sequence[ConvexSet]) -> Bool[np.ndarray, " m"]:
    flat = np.array([type(cone) is Nonnegative for cone in cones], bool)
    return np.repeat(flat, np.array([cone.dim for cone in cones], int))


def entries(value: Field) -> tuple[Vector, Int[np.ndarray, "count axes"]]:
    """A field's stored values, and a row of indices for each."""
    if isinstance(value, csr_array):
        stored = value.tocoo()
        return stored.data, np.stack([stored.row, stored.col], axis=1)
    return value.ravel(), np.argwhere(np.ones(value.shape, bool))


def _named(names: tuple[str, ...], index: int) -> str:
    return printable(names[index]) if index < len(names) else ""


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def _of_member(array: ArrayLike, rank: int, member: int) -> Shaped[np.ndarray, "..."]:
    array = np.asarray(array)
    # A BCOO may share its indices through an axis of length 1.
    return array[member % len(array)] if array.ndim > rank else array


def _one_stack(stack: Stack, member: int) -> Stack:
    pairs = zip(stack.parameters, stack.ranks, strict=True)
    parameters = tuple(_of_member(value, rank, member) for value, rank in pairs)
    return dataclasses.replace(stack, parameters=parameters)


def _fetched(value: Stored, rank: int, member: int) -> Field:
    if isinstance(value, NegatedIdentity):
        return csr_array(-eye_array(value.size))
    if isinstance(value, BCOO):
        data = _of_member(value.data, 1, member)
        places = _of_member(value.indices, 2, member)
        shape = value.shape[-2:]
        inside = (places < shape).all(axis=1)
        return csr_array((data[inside].astype(float), tuple(places[inside].T)), shape)
    array = _of_member(value, rank, member).astype(float)
    return csr_array(array) if rank == 2 else array
