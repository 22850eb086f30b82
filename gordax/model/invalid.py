"""Find the datum behind `invalid_input`, on the host."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import ArpackError, eigsh

from ..cones import ConvexSet
from .snapshot import Snapshot, entries, height

_LARGEST_DENSE = 1500
"""Up to this order, the least eigenvector of `P` comes from a dense method."""
_CONES_LISTED = 3
_VARIABLES_LISTED = 3


def invalid_data(data: Snapshot) -> list[str]:
    """A sentence for each field that no solver accepts. It calls nothing in JAX."""
    faults = list(not_finite(data))
    if not faults and "P" in data.fields:
        faults += _not_convex(data)
    return faults


def invalid_cones(data: Snapshot) -> list[str]:
    """A sentence for the first few cones whose parameters are out of range."""
    bad = [k for k in _with_parameters(data) if not data.cones[k].valid()]
    listed = (_cone(data, k) for k in bad[:_CONES_LISTED])
    return [f"{cone} has a parameter that is out of range." for cone in listed]


def suspects(data: Snapshot) -> str:
    """What else can be invalid, when every array is sound."""
    causes = ["a gap that is not positive"]
    cones = _with_parameters(data)
    if cones:
        listed = [_cone(data, k) for k in cones[:_CONES_LISTED]]
        if len(cones) > _CONES_LISTED:
            listed.append("…")
        causes.insert(0, f"a parameter that is out of range in {', '.join(listed)}")
    causes.append(f"data too large to scale in {data.dtype}")
    return f"The arrays are finite, so look for {', or '.join(causes)}."


def _with_parameters(data: Snapshot) -> list[int]:
    return [k for k, cone in enumerate(data.cones) if _parameters(cone)]


def _parameters(cone: ConvexSet) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(cone) if eqx.is_array(leaf)]


def _cone(data: Snapshot, index: int) -> str:
    cone = data.cones[index]
    arrays = _parameters(cone)
    values = (np.array2string(v.ravel(), precision=4, threshold=6) for v in arrays)
    return f"cone {index} ({type(cone).__name__}, with {', '.join(values)})"


def not_finite(data: Snapshot) -> Iterator[str]:
    for name, field in data.fields.items():
        values, places = entries(field)
        bad = ~np.isfinite(values)
        if name in ("lb", "ub", "l", "u"):
            bad &= values != (-np.inf if name in ("lb", "l") else np.inf)
        elif name == "penalty":
            bad = ~(values >= 0)
        elif name == "h":
            bad &= ~(data.orthant & (values == np.inf))
        if bad.any():
            first = np.argmax(bad)
            others = np.count_nonzero(bad) - 1
            value = "NaN" if np.isnan(values[first]) else f"{values[first]:+}"
            more = f", and {others} more of its entries cannot be used"
            where = data.entry(name, tuple(places[first]))
            yield f"{where} is {value}{more if others else ''}."


def _not_convex(data: Snapshot) -> Iterator[str]:
    P = csr_array(data.matrices["P"] + data.matrices["P"].T) / 2
    eps = np.finfo(data.dtype).eps
    diagonal = P.diagonal()
    noise = 100 * eps * np.abs(diagonal).max()
    if diagonal.min() < -noise:
        k = int(np.argmin(diagonal))
        where = data.entry("P", (k, k))
        yield f"P is not positive semidefinite: {where} is {diagonal[k]:.3g}."
        return
    size = np.abs(diagonal) + noise
    unit = diags_array(np.where(size > 0, size, 1) ** -0.5)
    v = unit @ _least_eigenvector(csr_array(unit @ P @ unit))
    # Less curvature than this may come from the rounding of the entries.
    rounding = max(2e-6, eps**0.5, data.rounding) * (abs(v) @ abs(P) @ abs(v))
    curvature = v @ P @ v
    if curvature < -(rounding + noise * (v @ v)):
        heavy = sorted(np.argsort(-abs(v), kind="stable")[:_VARIABLES_LISTED])
        names = [data.variable(k) for k in heavy if abs(v[k]) > abs(v).max() / 10]
        yield (
            f"P is not positive semidefinite: its curvature is {curvature / (v @ v):.3g} "
            f"in a direction that mostly moves {', '.join(names)}."
        )


def _least_eigenvector(matrix: csr_array) -> Float[np.ndarray, " n"]:
    """Or zeros, if the search fails."""
    n = height(matrix)
    if n <= _LARGEST_DENSE:
        return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, 0))[1][:, 0]
    try:
        start = np.random.default_rng(0).normal(size=n)
        return eigsh(matrix, 1, which="SA", v0=start, maxiter=100, tol=1e-3)[1][:, 0]  # pyright: ignore
    except ArpackError:
        return np.zeros(n)
