"""A problem in NumPy and SciPy arrays: what every reader makes and writer takes."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array, csr_array, vstack

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY, RANKS, Names, Problem
from ..model.snapshot import Snapshot, orthant_rows
from ..model.soft import with_slacks
from ..trees import Indices, is_traced
from .errors import Doubts, Refusal

Vector = Float[np.ndarray, " _"]

_RANGES = ("C", "l", "u", "penalty")


@dataclasses.dataclass
class Model:
    """The fields of a `Problem`, with an absent block as an empty one."""

    c: Vector
    P: csr_array
    A: csr_array
    b: Vector
    G: csr_array
    h: Vector
    cones: list[Cone]
    lb: Vector
    ub: Vector
    offset: float = 0.0
    sense: int = 1
    names: Names | None = None
    doubts: Doubts = dataclasses.field(default_factory=Doubts)

    @staticmethod
    def unconstrained(c: Vector) -> "Model":
        n = len(c)
        P = csr_array((n, n))
        rows = csr_array((0, n))
        side = np.zeros(0)
        lb = np.full(n, -np.inf)
        ub = np.full(n, np.inf)
        return Model(c, P, rows, side, rows, side, [], lb, ub)

    @staticmethod
    def of(problem: Problem) -> "Model":
        """Fetch a problem from its device, and check that a file can hold it."""
        if is_traced(problem):
            raise Refusal("a problem cannot be written under jit, vmap or grad")
        for name, rank in RANKS.items():
            if len(getattr(getattr(problem, name), "shape", ())) > rank:
                raise Refusal(f"a file holds one problem, but {name} is a batch")
        fields = Snapshot.of(jax.device_get(problem)).fields
        if not (fields.get("penalty", np.zeros(0)) >= 0).all():
            raise Refusal("penalty has an entry that is negative or NaN")
        fields, names = with_slacks(fields, problem.names)
        model = Model.unconstrained(fields["c"])
        ranges = {name: fields.pop(name) for name in _RANGES if name in fields}
        model = dataclasses.replace(model, **fields)
        model.cones = [cone for cone in jax.device_get(problem.cones) if cone.dim]
        model.sense = problem.sense
        model.names = names
        if ranges:
            model._add_ranges(**ranges)
        model._normalise(np.float64)
        return model

    def add_rows(self, G: csr_array, h: Vector, cones: list[Cone]) -> None:
        """Append `h − Gx ∈ K`. A shallow copy of the model keeps the rows that it had."""
        self.G = csr_array(vstack([self.G, G]))
        self.h, self.cones = np.r_[self.h, h], [*self.cones, *cones]

    def _add_ranges(
        self, C: csr_array, l: Vector | float = -np.inf, u: Vector | float = np.inf
    ) -> None:
        """Two-sided rows, as equalities or as a row for each limit."""
        l, u = (np.broadcast_to(limit, C.shape[:1]) for limit in (l, u))  # pyright: ignore
        equal = (l == u) & (np.abs(l) < INFINITY)
        lower = ~(l <= -INFINITY) & ~equal
        upper = ~(u >= INFINITY) & ~equal
        self.A, self.b = csr_array(vstack([self.A, C[equal]])), np.r_[self.b, l[equal]]
        G = csr_array(vstack([-C[lower], C[upper]]))
        h = np.r_[-l[lower], u[upper]]
        self.add_rows(G, h, [Nonnegative(h.size)] if h.size else [])
        if self.names is not None and self.names.ranges:
            own = np.array(self.names.ranges, object)
            names = self.names
            both = np.where(lower & upper, own + ".lower", own)
            self.names = dataclasses.replace(
                names,
                equalities=(*names.equalities, *own[equal]),
                inequalities=(*names.inequalities, *both[lower], *own[upper]),
            )

    def to_problem(self) -> Problem:
        self._normalise(jax.dtypes.canonicalize_dtype(np.float64))
        data: dict[str, Any] = dict(offset=self.offset, cones=self.cones)
        data |= dict(P=self.P) if self.P.nnz else {}
        data |= dict(A=self.A, b=self.b) if len(self.b) else {}
        data |= dict(G=self.G, h=self.h) if len(self.h) else {}
        lb, ub = (v if np.isfinite(v).any() else None for v in (self.lb, self.ub))
        return Problem(self.c, lb=lb, ub=ub, sense=self.sense, names=self.names, **data)

    def _normalise(self, dtype: type | np.dtype) -> None:
        """Drop zeros, make absent bounds infinite, and see that all else is finite."""
        absent = dict(lb=self.lb <= -INFINITY, ub=self.ub >= INFINITY)
        absent["h"] = (self.h >= INFINITY) & orthant_rows(self.cones)
        for name, rank in RANKS.items():
            if name in _RANGES:
                continue
            values = getattr(self, name)
            if rank == 2:
                values.sum_duplicates()
                values.eliminate_zeros()
                values = values.data
            elif name in absent:
                values[absent[name]] = -np.inf if name == "lb" else np.inf
                values = values[~absent[name]]
            largest = np.max(np.abs(values), initial=0.0)
            if not np.isfinite(largest):
                raise Refusal(f"{name} has an entry that is NaN or infinite")
            if largest > np.finfo(dtype).max:
                raise Refusal(
                    f"{name} has an entry of size {largest:g}, too large for float32; "
                    "turn on jax_enable_x64"
                )


def sparse(
    values: Vector | list[float],
    rows: Indices | list[int],
    columns: Indices | list[int],
    shape: tuple[int, int],
) -> csr_array:
    """A matrix from its entries. Those at the same place add up."""
    places = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return csr_array((np.asarray(values, float), places), shape=shape)


def entries(matrix: csr_array) -> tuple[Indices, Indices, Vector]:
    """The rows, columns and values of a matrix's entries, row by row."""
    triplets = coo_array(matrix)
    return triplets.row.astype(int), triplets.col.astype(int), triplets.data


def row_entries(matrix: csr_array, row: int) -> tuple[Indices, Vector]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]


def first_repeated(values: Vector, rows: Indices, columns: Indices) -> int | None:
    """The first entry at a place that already has one. Zeros do not count."""
    given = np.flatnonzero(values)
    width = columns.max(initial=0) + 1
    places = rows[given].astype(np.int64) * width + columns[given]
    order = np.argsort(places, kind="stable")
    later = order[1:][np.diff(places[order]) == 0]
    return int(given[later.min()]) if later.size else None


def starts(sizes: Indices | list[int]) -> Indices:
    """Where each block begins when they are laid end to end, and where all end."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=int)])
