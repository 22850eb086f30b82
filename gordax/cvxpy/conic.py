"""CVXPY's conic form in gordax's terms."""

from typing import Any

import gordax as gx


def cones_of(dims: Any, orthant: int) -> list[gx.Cone]:
    """The cones of the rows that follow the equalities, in CVXPY's order."""
    return [
        *([gx.Nonnegative(orthant)] if orthant else []),
        *map(gx.SecondOrder, dims.soc),
        *map(gx.PSD, dims.psd),
        *[gx.Exponential()] * dims.exp,
        *map(gx.Power, dims.p3d),
        *(gx.GeneralisedPower(alpha, 1) for alpha in dims.pnd),
    ]


def stays_sparse(shape: tuple[int, ...], entries: int) -> bool:
    """Whether a matrix is large and empty enough to be worth its indices."""
    return shape[0] * shape[1] > max(10_000, 10 * entries)
