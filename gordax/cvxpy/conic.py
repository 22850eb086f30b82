"""CVXPY's conic form in gordax's terms."""

import functools
import itertools

import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from scipy.sparse import csc_array, csr_array, vstack

import gordax as gx

from ..linalg.nullspace import null_space

_ROUNDING = 1e-13
"""Columns of the conic form that agree to this share are the same but for rounding."""


def cones_of(dims: ConeDims, orthant: int) -> list[gx.Cone]:
    """The cones of the rows that follow the equalities, in CVXPY's order."""
    # Making a cone takes far longer than listing it again.
    curved = [
        *map(functools.cache(gx.SecondOrder), dims.soc),
        *map(functools.cache(gx.PSD), dims.psd),
        *itertools.repeat(gx.Exponential(), dims.exp),
        *map(functools.cache(gx.Power), map(float, dims.p3d)),
        *(gx.GeneralisedPower(alpha, 1) for alpha in dims.pnd),
    ]
    return [gx.Nonnegative(orthant), *curved] if orthant else curved


def stays_sparse(shape: tuple[int, ...], entries: int) -> bool:
    """Whether a matrix is large and empty enough to be worth its indices."""
    return shape[0] * shape[1] > max(10_000, 10 * entries)


def free_directions(*matrices: csr_array | csc_array) -> csr_array:
    """Orthonormal rows that span the directions which no matrix sees.

    CVXPY's semidefinite cones see only the symmetric part of a plain matrix variable.
    Atoms such as `log_det` refuse a value with a skew part, so a solution must have none.
    """
    return null_space(csr_array(vstack(matrices)), _ROUNDING).orthonormal()


def cold_start(problem: gx.Problem, batch: tuple[int, ...] = ()) -> gx.Guess:
    """A guess that solvers ignore. It shares its compiled code with a warm start."""
    sizes = problem._sizes().items()
    dtype = problem.c.dtype
    return gx.Guess(**{k: np.full((*batch, v), np.nan, dtype) for k, v in sizes})
