"""Sums by segment, for segments that are known when a function is traced."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...shapes import Indices

Entries = Float[Array, " count"]
Totals = Float[Array, " size"]
Arranged = tuple[Float[Array, "depth size"], Float[Array, " spilled"]]

_SCATTER = 2.5
"""An entry that is scattered costs as much as this many that are gathered."""
_LAUNCH = 2000
"""And a scatter by itself as much as this many."""
_UNROLLED = 32
"""XLA vectorises a sum of this many rows only if it is written out."""
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


class Segments:
    """Which of `count` entries add up to each of `size` totals.

    A table with a column for each total is gathered and summed. The entries of totals
    that have far more than the others are left out of it, and are scattered.
    """

    def __init__(
        self, targets: Indices, size: int, picked: Indices | None = None, count: int = 0
    ):
        """Entry `picked[k]` goes to `targets[k]`. By default that is entry `k`."""
        if picked is None:
            picked = np.arange(targets.size)
            count = targets.size
        order = np.argsort(targets, kind="stable")
        picked = picked[order]
        targets = targets[order]
        depth = np.arange(targets.size) - np.searchsorted(targets, targets)
        height = _cheapest_height(depth, size)
        fits = depth < height
        self.table = np.full((height, size), count, np.int32)
        """`count` marks a place that has no entry."""
        self.table[depth[fits], targets[fits]] = picked[fits]
        # Additions to one total wait for each other, so they are spread out.
        rest = np.flatnonzero(~fits)[np.argsort(depth[~fits], kind="stable")]
        self.spilled = picked[rest]
        self.spilled_to = targets[rest]

    def arranged(self, entries: Entries) -> Arranged:
        """The entries of the table, and those that it leaves out."""
        if self.table.max(initial=0) == entries.size:
            entries = jnp.pad(entries, (0, 1))
        return take(entries, self.table), take(entries, self.spilled)

    def total(
        self,
        table: Float[Array, "depth size"],
        spilled: Float[Array, " spilled"],
        start: Totals | None = None,
    ) -> Totals:
        """The totals of `arranged` entries, on top of `start`."""
        rows = [] if start is None else [start]
        if len(table) <= _UNROLLED:
            rows.extend(table)
        else:
            rows.append(table.sum(0))
        if not rows:
            rows.append(jnp.zeros_like(table, shape=table.shape[1:]))
        total = sum(rows[1:], start=rows[0])
        return scattered(total, self.spilled_to, spilled)

    def add(self, entries: Entries, start: Totals | None = None) -> Totals:
        return self.total(*self.arranged(entries), start)


def _cheapest_height(depth: Indices, size: int) -> int:
    """That of the table, given each entry's place among those of its total."""
    spilled = depth.size - np.r_[0, np.cumsum(np.bincount(depth))]
    gathered = size * np.arange(spilled.size)
    return int(np.argmin(gathered + _SCATTER * spilled + _LAUNCH * (spilled > 0)))


def scattered(totals: Totals, places: Indices, entries: Entries) -> Totals:
    """`totals.at[places].add(entries)`, with no test of the places."""
    if places.size == 0:
        return totals
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    places = places.astype(np.int32)[:, None]
    return lax.scatter_add(totals, places, entries, numbers, mode=_IN_BOUNDS)


def take(
    vector: Float[Array, " n"], places: Int[np.ndarray, "*shape"]
) -> Float[Array, "*shape"]:
    """`vector[places]`, with no test of the places, and as a slice where it is one."""
    if places.size == 0:
        return jnp.zeros(places.shape, vector.dtype)
    first = int(places.flat[0])
    if np.array_equal(places.ravel(), np.arange(first, first + places.size)):
        return vector[first : first + places.size].reshape(places.shape)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    places = places.astype(np.int32)[..., None]
    return lax.gather(vector, places, numbers, (1,), mode=_IN_BOUNDS)
