"""One member of a problem in NumPy and SciPy, for the code that explains a failure.

Nothing here computes in JAX, so it is safe in a callback.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array, eye_array

from ..cones import Cone, Nonnegative, Stack
from ..linalg.matrices import NegatedIdentity
from ..unstable import BCOO
from .problem import RANKS, Names, Problem

_RANKS = RANKS | dict(A_eq=2, b_eq=1)


class Snapshot(NamedTuple):
    """The data in float64, by the names of the problem's fields. An absent one has no key."""

    fields: dict[str, Any]
    cones: list[Cone]
    names: Names
    dtype: np.dtype
    """The type that the solver works in."""
    rounding: float
    """The `eps` of a `P` that came in 16 bits or fewer, or else zero."""

    @staticmethod
    def of(problem: Any, member: int = 0) -> "Snapshot":
        """`member` indexes the fields that have a batch axis."""
        held = (f.name for f in dataclasses.fields(problem) if f.name in _RANKS)
        given = {k: v for k in held if (v := getattr(problem, k)) is not None}
        fields = {k: _fetched(v, _RANKS[k], member) for k, v in given.items()}
        problem = jax.tree.map(
            lambda node: _one_stack(node, member) if isinstance(node, Stack) else node,
            problem,
            is_leaf=lambda node: isinstance(node, Stack),
        )
        conic = isinstance(problem, Problem)
        cones = list(problem.cones) if conic else problem.sets
        names, rounding = (problem.names, problem._rounding) if conic else (None, 0.0)
        dtype = np.dtype(problem.c.dtype)
        return Snapshot(fields, cones, names or Names(), dtype, rounding)

    @property
    def orthant(self) -> Bool[np.ndarray, " m"]:
        """Which rows of `G` are plain inequalities."""
        return orthant_rows(self.cones)

    def variable(self, index: int) -> str:
        return _named(self.names.columns, index) or f"x[{index}]"

    def row(self, matrix: str, index: int) -> str:
        """A row of `"A"`, `"G"` or `"C"`."""
        own = self.names
        names = dict(A=own.equalities, G=own.inequalities, C=own.ranges)[matrix]
        return _named(names, index) or f"{matrix}[{index}]"

    def bound(self, side: str, index: int) -> str:
        """The name of a variable's `"lb"` or `"ub"`, if it has one of its own."""
        return _named(self.names.lower if side == "lb" else self.names.upper, index)

    def entry(self, field: str, index: tuple[int, ...]) -> str:
        """Such as `G[2, 0]`, followed by the names of its row and column, if any."""
        x = self.names.columns
        a = self.names.equalities
        g = self.names.inequalities
        axes = dict(c=[x], lb=[x], ub=[x], P=[x, x], A=[a, x], b=[a], G=[g, x], h=[g])
        k = self.names.ranges
        axes |= dict(C=[k, x], l=[k], u=[k], penalty=[k])
        pairs = zip(axes.get(field, ()), index, strict=False)
        known = ", ".join(filter(None, (_named(*pair) for pair in pairs)))
        place = f"[{', '.join(map(str, index))}]" if index else ""
        return field + place + (f" ({known})" if known else "")


def orthant_rows(cones: list[Cone]) -> Bool[np.ndarray, " m"]:
    flat = np.array([type(cone) is Nonnegative for cone in cones], bool)
    return np.repeat(flat, np.array([cone.dim for cone in cones], int))


def entries(value: Any) -> tuple[Float[np.ndarray, " count"], np.ndarray]:
    """A field's stored values, and a row of indices for each."""
    if isinstance(value, csr_array):
        stored = value.tocoo()
        return stored.data, np.stack([stored.row, stored.col], axis=1)
    return value.ravel(), np.argwhere(np.ones(value.shape, bool))


def _named(names: tuple[str, ...], index: int) -> str:
    return printable(names[index]) if index < len(names) else ""


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def _own(array: Any, rank: int, member: int) -> np.ndarray:
    array = np.asarray(array)
    # A BCOO may share its indices through an axis of length 1.
    return array[member % len(array)] if array.ndim > rank else array


def _one_stack(stack: Stack, member: int) -> Stack:
    pairs = zip(stack.parameters, stack.ranks, strict=True)
    return dataclasses.replace(stack, parameters=tuple(_own(*p, member) for p in pairs))


def _fetched(value: Any, rank: int, member: int) -> Any:
    if isinstance(value, NegatedIdentity):
        return csr_array(-eye_array(value.size))
    if isinstance(value, BCOO):
        data = _own(value.data, 1, member)
        places = _own(value.indices, 2, member)
        shape = value.shape[-2:]
        inside = (places < shape).all(axis=1)
        return csr_array((data[inside].astype(float), tuple(places[inside].T)), shape)
    array = _own(value, rank, member).astype(float)
    return csr_array(array) if rank == 2 else array
