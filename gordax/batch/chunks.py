"""How many members a device solves at once."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend import is_enabled
from ..backend.platforms import default_platform
from ..kkt import newton_system
from ..kkt.choice import sparse_footprint
from ..model import Problem
from ..presolve import lower
from ..request import Request
from ..unstable import enable_x64
from .axes import batched_in_problem

_CPU_CHUNK_BYTES = 2**20
"""A chunk's matrices fit the cache."""
_ACCELERATOR_CHUNK_BYTES = 2**28
"""An accelerator wants all the width that it can hold."""
_NUMBERS_PER_ROW = 24
"""A solve holds about this many, besides its matrices."""


@dataclasses.dataclass(frozen=True)
class Chunks:
    count: int
    size: int

    @staticmethod
    def covering(share: int, largest: int) -> "Chunks":
        size = min(largest, share)
        return Chunks(math.ceil(share / size), size)


def default_chunk_size(request: Request, share: int) -> int:
    """A size that suits the device, and divides its `share` if one nearby does."""
    is_cpu = default_platform() == "cpu"
    if is_cpu and is_enabled():
        return share  # Each thread has only a few members in hand anyway.
    member_bytes = _footprint(request) * request.settings.precision.itemsize
    budget = _CPU_CHUNK_BYTES if is_cpu else _ACCELERATOR_CHUNK_BYTES
    fewest = math.ceil(share / max(budget // member_bytes, 1))
    divisors = (count for count in range(fewest, 2 * fewest) if share % count == 0)
    return math.ceil(share / next(divisors, fewest))


def _footprint(request: Request) -> int:
    """About how many numbers the solve of one member of this batch holds."""
    problem = request.problem

    def if_sparse(batched: Problem, shared: Problem) -> int | None:
        member = jax.tree.map(lambda v: jnp.zeros(v.shape[1:], v.dtype), batched)
        program = lower(eqx.combine(member, shared), request.settings.precision)
        entries = sparse_footprint(newton_system(program, request.solver.linear_solver))
        if entries is None:
            return None
        return int(entries + _NUMBERS_PER_ROW * program.constants.size)

    with enable_x64(True):
        parts = eqx.partition(problem, batched_in_problem(problem))
        numbers = eqx.filter_eval_shape(if_sparse, *parts)
    return _dense_footprint(problem) if numbers is None else numbers


def _dense_footprint(problem: Problem) -> int:
    n = problem.c.shape[-1]
    rows = problem.cones.dim
    rows += sum(M.shape[-2] for M in (problem.A, problem.C) if M is not None)
    curved = sum(stack.count * stack.dim**2 for stack in problem.cones.stacks)
    return n * (3 * n + 2 * rows) + _NUMBERS_PER_ROW * rows + curved
