"""From the values of the parameters to a gordax problem, in JAX."""

from collections.abc import Sequence

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool

import gordax as gx

from ..model.arrays import dense
from ..model.squares import Squares
from ..tracing import frozen
from ..trees import with_fields
from . import presolve
from .attributes import adjoint, as_inexact, breaches, is_hermitian
from .canonical import Canonical
from .conic import cones_of, free_directions
from .layout import ConicTerms, Layout
from .tensors import Field, Places, Terms, Weights, as_index

_FIRST = np.array([0])


class Inputs:
    """The map from the parameters to the problem, and from its solution to CVXPY's.

    A parameter's features are its entries, followed by their logarithms in a geometric
    program, or by their imaginary parts if it is complex.
    """

    def __init__(self, canonical: Canonical, parameters: Sequence[cp.Parameter]):
        dims = canonical.program.cone_dims
        terms = ConicTerms.of(canonical, parameters)
        layout = Layout.of(canonical, terms)
        self.parameters = tuple(parameters)
        self.logged = terms.logged
        self.sense = -1 if isinstance(canonical.problem.objective, cp.Maximize) else 1
        self.layout = layout
        self.free = _free_directions(terms) if dims.psd else None
        self.cones = cones_of(
            dims, dims.nonneg - layout.lower.row.size - layout.upper.row.size
        )
        self.fields = _fields(terms, layout)
        self.bounds = _bounds(terms, layout)
        self.squares = _squares(terms, layout)

    def problem(
        self, values: Sequence[Array], dtype: np.dtype, batch: tuple[int, ...]
    ) -> gx.Problem:
        """A field has a batch axis only if a parameter that it depends on has one."""
        pairs = zip(values, self.parameters, strict=True)
        features = [self._features(*pair, dtype) for pair in pairs]
        data = {name: field(features, dtype) for name, field in self.fields.items()}
        for name, (columns, field) in self.bounds.items():
            limits = field.dense(features, dtype)
            absent = -np.inf if name == "lb" else np.inf
            full = jnp.full(
                (*limits.shape[:-1], self.layout.variables.size), absent, dtype
            )
            data[name] = full.at[..., as_index(columns)].set(limits)
        offset = dense("offset", data["offset"])
        offset = jnp.where(self._is_declared(values, dtype), offset, jnp.nan)
        data["offset"] = jnp.broadcast_to(offset, batch)
        problem = gx.Problem(**data, cones=self.cones, sense=self.sense)  # pyright: ignore[reportArgumentType]
        if not self.layout.defined.row.size:
            return problem
        E, e, W, q = (field.dense(features, dtype) for field in self.squares)
        return with_fields(problem, _squares=Squares(E, e, W, q))

    def _is_declared(
        self, values: Sequence[Array], dtype: np.dtype
    ) -> Bool[Array, "*#batch"]:
        """Whether each value has its parameter's sign and structure."""
        is_sound = jnp.array(True)
        for value, parameter in zip(frozen(values), self.parameters, strict=True):
            axes = tuple(range(value.ndim - parameter.ndim, value.ndim))
            for breach in breaches(as_inexact(value, dtype), parameter, jnp):
                is_sound &= ~jnp.any(breach.where, axes)
        return is_sound

    def with_constant_indices(self, problem: gx.Problem) -> gx.Problem:
        """The problem, as it was before it left a compiled function."""
        sparse = {k: v for k, v in self.fields.items() if v.indices is not None}
        matrices = [v.sparse(getattr(problem, k).data) for k, v in sparse.items()]
        return eqx.tree_at(lambda p: [getattr(p, k) for k in sparse], problem, matrices)

    def restore(
        self, solution: gx.Solution, squares: Squares | None
    ) -> tuple[Array, Array]:
        """The primal and the dual vector of CVXPY's conic form."""
        primal = [solution.x]
        duals = [solution.y, solution.z]
        for name, (columns, _) in self.bounds.items():
            duals.append(getattr(solution, f"z_{name}")[..., as_index(columns)])
        if squares is not None:
            t, slope = presolve.recovered(squares, solution)
            primal.append(t)
            duals.append(slope * self.layout.defined.weight.astype(slope.dtype))
        x = jnp.concatenate(primal, axis=-1)[..., as_index(self.layout.column_order)]
        x = self._without_drift(x)
        return x, jnp.concatenate(duals, axis=-1)[..., as_index(self.layout.row_order)]

    def _without_drift(self, x: Array) -> Array:
        if self.free is None:
            return x
        rows = as_index(self.free.row)
        columns = as_index(self.free.col)
        weights = self.free.data.astype(x.dtype)
        drift = jnp.zeros((*x.shape[:-1], self.free.shape[0]), x.dtype)  # pyright: ignore
        drift = drift.at[..., rows].add(weights * x[..., columns])
        return x.at[..., columns].add(-weights * drift[..., rows])

    def _features(
        self, value: Array, parameter: cp.Parameter, dtype: np.dtype
    ) -> Array:
        batch = value.shape[: value.ndim - parameter.ndim]
        if is_hermitian(parameter):
            # CVXPY reads one triangle. A step along the gradient must keep the symmetry.
            matrix = as_inexact(value, dtype)
            value = jnp.add(matrix, adjoint(matrix)) / 2
        flat = value.reshape(*batch, parameter.size)
        real = flat.real.astype(dtype)
        parts = [real]
        if parameter.id in self.logged:
            positive = real > 0
            logs = jnp.log(jnp.where(positive, real, 1))
            parts.append(jnp.where(positive, logs, jnp.nan))
        elif parameter.is_complex():
            parts.append(flat.imag.astype(dtype))
        return jnp.concatenate(parts, axis=-1)


def _free_directions(terms: ConicTerms) -> scipy.sparse.coo_array | None:
    free = free_directions(
        terms.matrix.by_feature(terms.n), terms.P.by_feature(terms.n)
    )
    return scipy.sparse.coo_array(free) if free.nnz else None


def _fields(terms: ConicTerms, layout: Layout) -> dict[str, Field]:
    """Those of the problem that it has, but for the bounds."""
    variables = layout.variables
    fields = {
        "c": _vector(terms.cost, variables),
        "offset": Field(terms.cost.block(np.array([terms.n]), _FIRST), ()),
    }
    if terms.P.row.size:
        has_squares = layout.defined.row.size > 0
        fields["P"] = _matrix(terms.P, variables, variables, 1, is_dense=has_squares)
    for matrix, side, rows in (
        ("A", "b", layout.equalities),
        ("G", "h", layout.cone_rows),
    ):
        if rows.size:
            fields[matrix] = _matrix(terms.matrix, rows, variables, -1)
            fields[side] = _side(terms, rows, 1.0)
    return fields


def _bounds(terms: ConicTerms, layout: Layout) -> dict[str, tuple[Places, Field]]:
    """For `lb` and `ub`, the variables that have one, and their limits."""
    bounds = {}
    for name, pivots in (("lb", layout.lower), ("ub", layout.upper)):
        if pivots.row.size:
            columns = np.searchsorted(layout.variables, pivots.column)
            bounds[name] = columns, _side(terms, pivots.row, -pivots.weight)
    return bounds


def _squares(terms: ConicTerms, layout: Layout) -> tuple[Field, Field, Field, Field]:
    """`E`, `e`, `W` and `q`, as `Squares` holds them."""
    pivots = layout.defined
    diagonal = terms.P._replace(column=0 * terms.P.column)
    return (
        _matrix(
            terms.matrix, pivots.row, layout.variables, -pivots.weight, is_dense=True
        ),
        _side(terms, pivots.row, -pivots.weight),
        _vector(diagonal, pivots.column),
        _vector(terms.cost, pivots.column),
    )


def _matrix(
    terms: Terms,
    rows: Places,
    columns: Places,
    factors: Weights | float,
    is_dense: bool = False,
) -> Field:
    return Field(
        terms.block(rows, columns, factors), (rows.size, columns.size), is_dense
    )


def _vector(column: Terms, rows: Places) -> Field:
    return Field(column.block(rows, _FIRST), rows.shape)


def _side(terms: ConicTerms, rows: Places, factors: Weights | float) -> Field:
    """The constants of these rows of the constraints."""
    return Field(
        terms.constraints.block(rows, np.array([terms.n]), factors), rows.shape
    )
