"""From the values of the parameters to a gordax problem, in JAX."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions import Dgp2Dcp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

import gordax as gx

from .canonical import Canonical
from .conic import cones_of, stays_sparse


class Inputs:
    """The affine map from the parameters' features to the problem's data.

    A parameter's features are its entries, followed by their logarithms in a geometric
    program, or by their imaginary parts if it is complex.
    """

    def __init__(self, canonical: Canonical, parameters: Sequence[cp.Parameter]):
        program, dims = canonical.program, canonical.program.cone_dims
        self.parameters, self.cones = tuple(parameters), cones_of(dims)
        self.sense = -1 if isinstance(canonical.problem.objective, cp.Maximize) else 1
        selection, self.logged = _selection(canonical, parameters)
        starts = np.cumsum([0, *(2 * parameter.size for parameter in parameters)])
        n, p, rows = program.x.size, dims.zero, program.constr_size

        def field(tensor: Any, height: int, down: range, across: range, sign: int = 1):
            return _block(tensor @ selection * sign, height, down, across)

        # Each tensor holds a matrix by columns: [c; offset], P, and [A −b; −G h].
        equal, cone, left, last = range(p), range(p, rows), range(n), range(n, n + 1)
        blocks = {
            "c": (field(program.q, n + 1, left, range(1)), (n,)),
            "offset": (field(program.q, n + 1, last, range(1)), ()),
        }
        if program.P is not None:
            blocks["P"] = field(program.P, n, left, left), (n, n)
        for matrix, side, down in (("A", "b", equal), ("G", "h", cone)):
            if down:
                blocks[matrix] = field(program.A, rows, down, left, -1), (len(down), n)
                blocks[side] = field(program.A, rows, down, last), (len(down),)
        self.fields = {k: _Field(*block, starts) for k, block in blocks.items()}

    def problem(self, values: Sequence[Array], dtype: Any, batch: Any) -> gx.Problem:
        """A field has a batch axis only if a parameter that it depends on has one."""
        features = []
        for value, parameter in zip(values, self.parameters, strict=True):
            leading = value.shape[: value.ndim - parameter.ndim]
            flat = value.reshape(*leading, parameter.size)
            parts = [flat.real.astype(dtype)]
            if parameter.id in self.logged:
                parts.append(jnp.log(parts[0]))
            elif parameter.is_complex():
                parts.append(flat.imag.astype(dtype))
            features.append(jnp.concatenate(parts, axis=-1))
        data = {name: field(features, dtype) for name, field in self.fields.items()}
        data["offset"] = jnp.broadcast_to(data["offset"], batch)
        return gx.Problem(**data, cones=self.cones, sense=self.sense)


def _selection(
    canonical: Canonical, parameters: Sequence[cp.Parameter]
) -> tuple[scipy.sparse.csr_array, set[int]]:
    """The matrix from `(features, 1)` to CVXPY's vector of parameters.

    CVXPY's reductions only move entries, so sending the features' own places through
    them shows where each one goes. Also returns the parameters that need a logarithm.
    """
    places, logged, start = {}, set(), 0
    for parameter in parameters:
        own = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
        imaginary = 1j * (own + parameter.size) if parameter.is_complex() else 0
        places[parameter.id], start = own + imaginary, start + 2 * parameter.size
    for reduction in canonical.chain.reductions:
        if isinstance(reduction, Dgp2Dcp):
            for old, (new,) in reduction.param_id_map.items():
                places[new] = places[old] + np.size(places[old])
                logged.add(old)
        else:
            places = reduction.param_forward(places)
    program = canonical.program
    columns = np.full(program.total_param_size + 1, start)
    for parameter in program.parameters:
        first = program.param_id_to_col[parameter.id]
        columns[first : first + parameter.size] = np.ravel(places[parameter.id], "F")
    entries = np.ones(columns.size), (np.arange(columns.size), columns)
    return scipy.sparse.csr_array(entries, (columns.size, start + 1)), logged


def _block(tensor: Any, height: int, down: range, across: range) -> Any:
    """The terms of a block of a matrix: their places by rows, features and weights."""
    terms = scipy.sparse.coo_array(tensor)
    column, row = np.divmod(terms.row.astype(np.int64), height)
    row, column = row - down.start, column - across.start
    kept = (row >= 0) & (row < len(down)) & (column >= 0) & (column < len(across))
    kept &= terms.data != 0
    return (row * len(across) + column)[kept], terms.col[kept], terms.data[kept]


class _Field:
    """One array of the problem: a constant, plus terms from each parameter."""

    def __init__(self, terms: Any, shape: tuple[int, ...], starts: np.ndarray):
        places, features, weights = terms
        self.shape, self.indices, size = shape, None, math.prod(shape)
        pattern, compact = np.unique(places, return_inverse=True)
        if len(shape) == 2 and stays_sparse(shape, pattern.size):
            self.indices = np.stack(np.divmod(pattern, shape[1]), 1).astype(np.int32)
            places, size = compact, pattern.size
        fixed = features == starts[-1]
        self.constant = np.bincount(places[fixed], weights[fixed], size)
        owners = np.searchsorted(starts, features, side="right") - 1
        self.terms = [
            (k, places[own], features[own] - starts[k], weights[own])
            for k in np.unique(owners[~fixed])
            for own in [owners == k]
        ]

    def __call__(self, features: Sequence[Float[Array, "..."]], dtype: Any) -> Any:
        batch = jnp.broadcast_shapes(*(features[k].shape[:-1] for k, *_ in self.terms))
        total = jnp.asarray(self.constant, dtype)
        total = jnp.broadcast_to(total, batch + total.shape)
        for k, places, columns, weights in self.terms:
            picked = jnp.broadcast_to(features[k][..., columns], batch + columns.shape)
            factors = jnp.broadcast_to(weights.astype(dtype), picked.shape)
            total = total.at[..., places].add(factors * picked)
        if self.indices is None:
            return total.reshape(batch + self.shape)
        indices = jnp.broadcast_to(self.indices, batch + self.indices.shape)
        return BCOO((total, indices), shape=batch + self.shape)
