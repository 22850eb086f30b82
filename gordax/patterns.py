"""Find the patterns of a problem's matrices while they are still constants.

Inside a solve every array is traced. So this runs just before, on each call, and a
problem keeps no pattern that a change of its leaves could make untrue.
"""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from .linear import SparseLDL, SupernodalLDL, newton_system
from .linear.choice import LEAST_HOST_SIZE, may_overfill
from .matrices import Triplets
from .problem import RANKS, Problem
from .program import lower
from .trees import is_traced
from .unstable import BCOO, HAS_SPARSE, constant_of

_LEAST_SIZE = 10**4
"""Dense matrices with fewer entries gain nothing, and compile once for every pattern."""
_MOSTLY_ZEROS = 1 / 4
"""The largest share of a dense matrix's entries for which its zeros are dropped."""


def with_patterns(
    problem: Problem, solver: lx.AbstractLinearSolver | None, is_batch: bool
) -> Problem:
    """The problem with `Triplets` for each matrix whose places are known, if that may pay.

    One solve on CPU, outside any transformation, would not repay the compilation of its
    pattern. Its places stay data, for the host's factorisation.
    """
    given = {k: getattr(problem, k) for k, rank in RANKS.items() if rank == 2}
    given = {name: M for name, M in given.items() if M is not None}
    n = problem.c.shape[-1]
    size = n * (n + sum(M.shape[-2] for name, M in given.items() if name != "P"))
    alone = jax.default_backend() == "cpu" and not (is_batch or is_traced(problem))
    for_host = isinstance(solver, SparseLDL) or (solver is None and alone)
    if not isinstance(solver, SparseLDL | SupernodalLDL):
        if solver is not None or size < (LEAST_HOST_SIZE if alone else _LEAST_SIZE):
            return problem
    found = {
        name: (_from_indices if isinstance(M, BCOO) else _from_zeros)(M)
        for name, M in given.items()
    }
    found = {name: M for name, M in found.items() if M is not None}
    if not (alone and for_host):
        return _replaced(problem, found)
    if found and may_overfill(size // n):
        # Only now is the pattern at hand, to refuse a factor that would not fit.
        known = _replaced(problem, found)
        jax.eval_shape(lambda p: newton_system(lower(p), solver).program.c, known)
    dense = (name for name in found if not isinstance(given[name], BCOO))
    return _replaced(problem, {name: found[name].without_pattern() for name in dense})


def suits_pattern(size: int, entries: int, cells: int) -> bool:
    """Whether a matrix with so many entries and cells should be sparse, in a problem whose
    matrices have `size` cells in all."""
    return HAS_SPARSE and size >= _LEAST_SIZE and entries <= _MOSTLY_ZEROS * cells


def _replaced(problem: Problem, fields: dict[str, Triplets]) -> Problem:
    problem = copy.copy(problem)
    for name, matrix in fields.items():
        object.__setattr__(problem, name, matrix)
    return problem


def _from_indices(matrix: BCOO) -> Triplets | None:
    """Each member of a batch must have the same ones."""
    indices, (m, n) = constant_of(matrix.indices), matrix.shape[-2:]
    if indices is None or indices.size == 0:
        return None
    first = indices[(0,) * (indices.ndim - 2)]
    if (indices != first).any():
        return None
    rows, columns, values = *first.astype(int).T, matrix.data
    if matrix.ndim > 2:
        values = jnp.broadcast_to(values, (matrix.shape[0], rows.size))
    inside = (rows < m) & (columns < n)  # BCOO pads with indices out of range.
    values = values if inside.all() else values[..., np.flatnonzero(inside)]
    return Triplets(values, rows[inside] % m, columns[inside] % n, (m, n))


def _from_zeros(matrix: Any) -> Triplets | None:
    """A constant has no derivative, so its zeros can go."""
    array = constant_of(matrix) if isinstance(matrix, jax.Array | np.ndarray) else None
    if array is None or array.size == 0:
        return None
    used = (array != 0).reshape(-1, *array.shape[-2:]).any(axis=0)
    if np.count_nonzero(used) > _MOSTLY_ZEROS * math.prod(used.shape):
        return None
    rows, columns = np.nonzero(used)
    return Triplets(jnp.asarray(array[..., rows, columns]), rows, columns, used.shape)
