"""Matrices whose entries are affine in the parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..unstable import BCOO, HAS_SPARSE
from .conic import stays_sparse

Places = Int[np.ndarray, " count"]
Weights = Float[np.ndarray, " count"]
Features = Sequence[Float[Array, "*#batch _"]]
"""A vector for each parameter."""
CONSTANT = -1
"""The owner of a term that no parameter multiplies."""


class Terms(NamedTuple):
    """Entry `(row, column)` is the sum of `weight · features[owner][feature]`."""

    row: Places
    column: Places
    owner: Places
    feature: Places
    weight: Weights

    @staticmethod
    def of(
        tensor: scipy.sparse.sparray | None,
        height: int,
        owners: Places,
        features: Places,
    ) -> "Terms":
        """Read a CVXPY tensor, which maps its parameters to a matrix by columns."""
        entries = scipy.sparse.coo_array((1, 1) if tensor is None else tensor)
        entries.sum_duplicates()
        column, row = np.divmod(entries.row.astype(np.int64), max(height, 1))
        owner = owners[entries.col]
        feature = features[entries.col]
        return Terms(row, column, owner, feature, entries.data).where(entries.data != 0)

    def where(self, kept: Bool[np.ndarray, " count"] | Places) -> "Terms":
        return Terms(*(field[kept] for field in self))

    def by_feature(self, columns: int) -> scipy.sparse.csr_array:
        """A row for each feature of each row. What it maps to zero, every value does."""
        keys = np.stack([self.row, self.owner, self.feature])
        distinct, rows = np.unique(keys, axis=1, return_inverse=True)
        places = (rows.ravel(), self.column)
        shape = (distinct.shape[1], columns)
        return scipy.sparse.csr_array((self.weight, places), shape)

    def block(
        self, rows: Places, columns: Places, factors: Weights | float = 1.0
    ) -> "Terms":
        """The submatrix, with each of its rows times a factor."""
        terms = self.where(np.isin(self.row, rows) & np.isin(self.column, columns))
        row = _positions(terms.row, rows)
        column = _positions(terms.column, columns)
        weight = terms.weight * np.broadcast_to(factors, rows.shape)[row]
        return terms._replace(row=row, column=column, weight=weight)


def as_index(places: Places) -> Places:
    """For JAX, whose cache of a 64-bit constant outlives a change of `jax_enable_x64`."""
    return places.astype(np.int32)


def _positions(values: Places, among: Places) -> Places:
    order = np.argsort(among)
    return order[np.searchsorted(among, values, sorter=order)]


class _Part(NamedTuple):
    """What one parameter adds to a field."""

    owner: int
    places: Places
    features: Places
    weights: Weights


class Field:
    """Evaluates terms as an array, which has a batch axis only if a parameter has."""

    def __init__(self, terms: Terms, shape: tuple[int, ...], dense: bool = False):
        self.shape = shape
        self.indices = None
        size = math.prod(shape)
        places = terms.row * math.prod(shape[1:]) + terms.column
        pattern, compact = np.unique(places, return_inverse=True)
        may_be_sparse = HAS_SPARSE and len(shape) == 2 and not dense
        if may_be_sparse and stays_sparse(shape, pattern.size):
            self.indices = np.stack(np.divmod(pattern, shape[1]), 1).astype(np.int32)
            places = compact
            size = pattern.size
        fixed = terms.owner == CONSTANT
        self.constant = np.bincount(places[fixed], terms.weight[fixed], size)
        self.parts: list[_Part] = []
        for owner in np.unique(terms.owner[~fixed]).tolist():
            kept = terms.owner == owner
            self.parts.append(
                _Part(owner, places[kept], terms.feature[kept], terms.weight[kept])
            )

    def __call__(self, features: Features, dtype: DTypeLike) -> Array | BCOO:
        if self.indices is None:
            return self.dense(features, dtype)
        return self.sparse(self._values(features, dtype))

    def dense(self, features: Features, dtype: DTypeLike) -> Float[Array, "..."]:
        """The array, of a field that has no `indices`."""
        values = self._values(features, dtype)
        return values.reshape(values.shape[:-1] + self.shape)

    def _values(
        self, features: Features, dtype: DTypeLike
    ) -> Float[Array, "*batch entries"]:
        batch = np.broadcast_shapes(*(features[v.owner].shape[:-1] for v in self.parts))
        total = jnp.asarray(self.constant.astype(dtype))
        total = jnp.broadcast_to(total, batch + total.shape)
        for owner, places, columns, weights in self.parts:
            picked = features[owner][..., as_index(columns)] * weights.astype(dtype)
            total = total.at[..., as_index(places)].add(picked)
        return total

    def sparse(self, values: Float[Array, "*batch entries"]) -> BCOO:
        """With indices that stay constants, so that a solve finds their pattern."""
        assert self.indices is not None
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(self.indices[(None,) * (values.ndim - 1)])
            return BCOO((values, indices), shape=values.shape[:-1] + self.shape)
