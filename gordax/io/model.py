"""A problem in NumPy and SciPy arrays: what every reader makes and writer takes."""

import dataclasses

import jax
import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from ..cones import Cone, Nonnegative
from ..model.problem import INFINITY, RANKS, Names, Problem
from ..model.snapshot import Snapshot, Vector, height, orthant_rows
from ..model.soft import with_slacks
from ..shapes import Indices
from ..tracing import is_traced
from .errors import Refusal, WarningLog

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
    warning_log: WarningLog = dataclasses.field(default_factory=WarningLog)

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
        data = Snapshot.of(jax.device_get(problem))
        if not (data.vectors.get("penalty", np.zeros(0)) >= 0).all():
            raise Refusal("penalty has an entry that is negative or NaN")
        data = with_slacks(data)
        blocks = {k: v for k, v in data.fields.items() if k not in _RANGES}
        model = dataclasses.replace(
            Model.unconstrained(data.vectors["c"]),
            **blocks,
            cones=[cone for cone in jax.device_get(problem.cones) if cone.dim],
            sense=problem.sense,
            names=None if problem.names is None else data.names,
        )
        if "C" in data.fields:
            C = data.matrices["C"]
            l = data.vectors.get("l", np.full(height(C), -np.inf))
            u = data.vectors.get("u", np.full(height(C), np.inf))
            model._add_ranges(C, l, u)
        model._normalise(np.float64)
        return model

    def add_rows(self, G: csr_array, h: Vector, cones: list[Cone]) -> None:
        """Append `h − Gx ∈ K`. A shallow copy of the model keeps the rows that it had."""
        self.G = csr_array(vstack([self.G, G]))
        self.h = np.r_[self.h, h]
        self.cones = [*self.cones, *cones]

    def _add_ranges(self, C: csr_array, l: Vector, u: Vector) -> None:
        """Two-sided rows, as equalities or as a row for each limit."""
        equal = (l == u) & (np.abs(l) < INFINITY)
        lower = ~(l <= -INFINITY) & ~equal
        upper = ~(u >= INFINITY) & ~equal
        self.A = csr_array(vstack([self.A, C[equal]]))
        self.b = np.r_[self.b, l[equal]]
        G = csr_array(vstack([-C[lower], C[upper]]))
        h = np.r_[-l[lower], u[upper]]
        self.add_rows(G, h, [Nonnegative(h.size)] if h.size else [])
        if self.names is not None and self.names.ranges:
            rows = np.array(self.names.ranges, object)
            lower_rows = np.where(upper, rows + ".lower", rows)[lower]
            self.names = dataclasses.replace(
                self.names,
                equalities=(*self.names.equalities, *rows[equal]),
                inequalities=(*self.names.inequalities, *lower_rows, *rows[upper]),
            )

    def to_problem(self) -> Problem:
        self._normalise(jax.dtypes.canonicalize_dtype(np.float64))
        return Problem(
            self.c,
            P=self.P if self.P.nnz else None,
            A=self.A if len(self.b) else None,
            b=self.b if len(self.b) else None,
            G=self.G if len(self.h) else None,
            h=self.h if len(self.h) else None,
            cones=self.cones,
            lb=self.lb if np.isfinite(self.lb).any() else None,
            ub=self.ub if np.isfinite(self.ub).any() else None,
            offset=self.offset,
            sense=self.sense,
            names=self.names,
        )

    def _normalise(self, dtype: type | np.dtype) -> None:
        """Drop zeros, make absent bounds infinite, and see that all else is finite."""
        absent = dict(
            lb=self.lb <= -INFINITY,
            ub=self.ub >= INFINITY,
            h=(self.h >= INFINITY) & orthant_rows(self.cones),
        )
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
    nonzero = np.flatnonzero(values)
    width = columns.max(initial=0) + 1
    places = rows[nonzero].astype(np.int64) * width + columns[nonzero]
    order = np.argsort(places, kind="stable")
    later = order[1:][np.diff(places[order]) == 0]
    return int(nonzero[later.min()]) if later.size else None


def starts(sizes: Indices | list[int]) -> Indices:
    """Where each block begins when they are laid end to end, and where all end."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=int)])
