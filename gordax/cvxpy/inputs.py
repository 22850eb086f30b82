"""From the values of the parameters to a gordax problem, in JAX."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from jaxtyping import Array, Bool

import gordax as gx

from ..model.squares import Squares
from ..trees import frozen, with_fields
from . import presolve
from .attributes import adjoint, as_inexact, breaches, is_hermitian
from .canonical import Canonical
from .conic import cones_of, free_directions
from .tensors import CONSTANT, Field, Places, Terms, as_index


class Inputs:
    """The map from the parameters to the problem, and from its solution to CVXPY's.

    A parameter's features are its entries, followed by their logarithms in a geometric
    program, or by their imaginary parts if it is complex.
    """

    def __init__(self, canonical: Canonical, parameters: Sequence[cp.Parameter]):
        program = canonical.program
        dims = canonical.program.cone_dims
        n = program.x.size
        p = dims.zero
        m = program.constr_size
        self.parameters = tuple(parameters)
        self.sense = -1 if isinstance(canonical.problem.objective, cp.Maximize) else 1
        *sources, self.logged = _sources(canonical, parameters)
        # The tensors hold [c; offset], P, and [−A b; −G h].
        cost = Terms.of(program.q, n + 1, *sources)
        P = Terms.of(program.P, n, *sources)
        both = Terms.of(program.A, m, *sources)
        matrix = both.where(both.column < n)
        first = np.array([0])
        last = np.array([n])

        self.free = None
        if dims.psd:
            free = free_directions(matrix.by_feature(n), P.by_feature(n))
            self.free = scipy.sparse.coo_array(free) if free.nnz else None

        self.defined = defined = presolve.definitions(matrix, P, p, n)
        kept = np.setdiff1d(np.arange(n), defined.column)
        orthant = np.arange(p, p + dims.nonneg)
        lower, upper = (presolve.bounds(matrix, orthant, k, kept.size) for k in (1, -1))
        equal = np.setdiff1d(np.arange(p), defined.row)
        cone = np.setdiff1d(np.arange(p, m), np.r_[lower.row, upper.row])
        self.cones = cones_of(dims, dims.nonneg - lower.row.size - upper.row.size)
        self.column_order = np.argsort(np.r_[kept, defined.column])
        order = np.r_[equal, cone, lower.row, upper.row, defined.row]
        self.row_order = np.argsort(order)

        def side(rows: Places, factors: Any = 1.0) -> Field:
            return Field(both.block(rows, last, factors), rows.shape)

        def block(terms: Terms, rows: Places, scale: Any, dense: bool = False) -> Field:
            return Field(terms.block(rows, kept, scale), (rows.size, kept.size), dense)

        self.fields = {"c": Field(cost.block(kept, first), kept.shape)}
        self.fields["offset"] = Field(cost.block(last, first), ())
        if P.row.size:
            self.fields["P"] = block(P, kept, 1, dense=defined.row.size > 0)
        for left, right, rows in (("A", "b", equal), ("G", "h", cone)):
            if rows.size:
                self.fields |= {left: block(matrix, rows, -1), right: side(rows)}
        self.bounds = {}
        for name, (rows, columns, *_, weights) in (("lb", lower), ("ub", upper)):
            if rows.size:
                self.bounds[name] = np.searchsorted(kept, columns), side(rows, -weights)
        diagonal = P._replace(column=0 * P.column)
        self.squares = (
            block(matrix, defined.row, -defined.weight, dense=True),
            side(defined.row, -defined.weight),
            Field(diagonal.block(defined.column, first), defined.row.shape),
            Field(cost.block(defined.column, first), defined.row.shape),
        )

    def problem(
        self, values: Sequence[Array], dtype: Any, batch: tuple[int, ...]
    ) -> gx.Problem:
        """A field has a batch axis only if a parameter that it depends on has one."""
        pairs = zip(values, self.parameters, strict=True)
        features = [self._features(*pair, dtype) for pair in pairs]
        data = {name: field(features, dtype) for name, field in self.fields.items()}
        for name, (columns, field) in self.bounds.items():
            given = field(features, dtype)
            absent = -np.inf if name == "lb" else np.inf
            full = jnp.full(given.shape[:-1] + data["c"].shape[-1:], absent, dtype)
            data[name] = full.at[..., as_index(columns)].set(given)
        offset = jnp.where(self._is_declared(values, dtype), data["offset"], jnp.nan)
        data["offset"] = jnp.broadcast_to(offset, batch)
        problem = gx.Problem(**data, cones=self.cones, sense=self.sense)
        if not self.defined.row.size:
            return problem
        squares = Squares(*(field(features, dtype) for field in self.squares))
        return with_fields(problem, _squares=squares)

    def _is_declared(
        self, values: Sequence[Array], dtype: Any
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
            duals.append(slope * self.defined.weight.astype(slope.dtype))
        x = jnp.concatenate(primal, axis=-1)[..., as_index(self.column_order)]
        x = self._without_drift(x)
        return x, jnp.concatenate(duals, axis=-1)[..., as_index(self.row_order)]

    def _without_drift(self, x: Array) -> Array:
        if self.free is None:
            return x
        rows = as_index(self.free.row)
        columns = as_index(self.free.col)
        weights = self.free.data.astype(x.dtype)
        drift = jnp.zeros((*x.shape[:-1], self.free.shape[0]), x.dtype)  # pyright: ignore
        drift = drift.at[..., rows].add(weights * x[..., columns])
        return x.at[..., columns].add(-weights * drift[..., rows])

    def _features(self, value: Array, parameter: cp.Parameter, dtype: Any) -> Array:
        batch = value.shape[: value.ndim - parameter.ndim]
        if is_hermitian(parameter):
            # CVXPY reads one triangle. A step along the gradient must keep the symmetry.
            matrix = as_inexact(value, dtype)
            value = jnp.add(matrix, adjoint(matrix)) / 2
        flat = value.reshape(*batch, parameter.size)
        parts = [real := flat.real.astype(dtype)]
        if parameter.id in self.logged:
            positive = real > 0
            logs = jnp.log(jnp.where(real > 0, real, 1))
            parts.append(jnp.where(positive, logs, jnp.nan))
        elif parameter.is_complex():
            parts.append(flat.imag.astype(dtype))
        return jnp.concatenate(parts, axis=-1)


def _sources(
    canonical: Canonical, parameters: Sequence[cp.Parameter]
) -> tuple[Places, Places, set[int]]:
    """The owner and the feature behind each entry of CVXPY's vector of parameters.

    CVXPY's reductions only move entries, so sending the features' own places through
    them shows where each one goes. Also returns the parameters that need a logarithm.
    """
    starts = np.cumsum([0, *(2 * parameter.size for parameter in parameters)])
    places = {}
    logged = set()
    for parameter, start in zip(parameters, starts, strict=False):
        own = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        imaginary = 1j * (own + parameter.size) if parameter.is_complex() else 0
        places[parameter.id] = own + imaginary
    for reduction in canonical.chain.reductions:
        if isinstance(reduction, Dgp2Dcp):
            for old, (new,) in reduction.param_id_map.items():
                places[new] = places[old] + np.size(places[old])
                logged.add(old)
        else:
            places = reduction.param_forward(places)
    program = canonical.program
    found = np.full(program.total_param_size + 1, starts[-1])
    for parameter in program.parameters:
        first = program.param_id_to_col[parameter.id]
        found[first : first + parameter.size] = np.ravel(places[parameter.id], "F")
    owners = np.searchsorted(starts, found, side="right") - 1
    features = found - starts[owners]
    return np.where(found == starts[-1], CONSTANT, owners), features, logged
