"""The one chooser: dense or sparse, on the device or the host, by shapes and patterns.

`with_patterns` runs before a solve is traced, and keeps the patterns that `newton_system`
may want. Nothing else chooses a factorisation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from ..backend import memory
from ..backend.platforms import default_platform
from ..linalg.definite import HalvedCholesky
from ..linalg.ldl import SparseLDL
from ..linalg.matrices import Triplets
from ..linalg.matrices.stored import LEAST_SPARSE_SIZE
from ..linalg.supernodal import SupernodalLDL, plan_of
from ..linalg.supernodal.plan import Plan
from ..model.problem import RANKS, Problem
from ..presolve import Program, from_indices, from_zeros, lower
from ..trees import is_traced, with_fields
from ..unstable import BCOO
from .cone_rows import is_second_order, scaled_entries
from .dense import DenseSystem
from .gram import is_semidefinite, takes_schur
from .ranged import RangedSystem
from .soft_cones import SoftConeSystem
from .sparse import SparseSystem
from .standard import StandardSystem
from .system import NewtonSystem

LEAST_HOST_SIZE = 10**5
"""Dense matrices with fewer entries than this are quicker than calls to the host."""
_LEAST_FLOPS = 5e5
"""Below this many operations, a dense factorisation is faster than a sparse one, and more
accurate."""
_GAIN = 2
"""Dense products run this many times as fast as those of small fronts."""
_HEAVY = 2e8
"""On CPU, a plan of more multiplications, or more batches than the next, goes to the host,
which has less to compile."""
_DEEP = 40


def newton_system(
    program: Program, solver: lx.AbstractLinearSolver | None, careful: bool = False
) -> NewtonSystem:
    """The system that suits the program's structure, factored by `solver`.

    `careful` asks for more digits at a higher cost, where there is a way to get them.

    Raises:
        MemoryError: If its arrays would not fit in the memory that this process may take.
    """
    if program.ranges:
        inner = functools.partial(newton_system, solver=solver, careful=careful)
        return RangedSystem(program, inner)
    solver = _sparse_solver(program) if solver is None else solver
    n = program.c.size
    p = program.b.size
    m = program.G.shape[0]
    if isinstance(solver, SupernodalLDL):
        full = {name: M.dense() for name, M in _unknown_patterns(program).items()}
        program = program.replace(**full)
    if isinstance(solver, SparseLDL | SupernodalLDL):
        _check_memory(program, 12 * _sparse_entries(program, solver))
        if not _unknown_patterns(program) and _may_overfill(n + p + m):
            _check_memory(program, 3 * _plan(program, solver).entries)
        return SparseSystem(program, solver, careful)
    solver, is_default = solver or HalvedCholesky(), solver is None
    if _is_standard(program):
        _check_memory(program, 3 * p * (n + p))
        # Its one matrix takes the whole range of the metric, which float32 cannot hold.
        careful |= program.dtype != np.float64
        return StandardSystem(program, solver, careful and is_default)
    m -= sum(s.count * s.dim for s in program.cones.stacks if takes_schur(program, s))
    _check_memory(program, 3 * (n * (n + p + m) + p * p))
    # Semidefinite programs often lack an interior, and then need every digit.
    careful |= any(map(is_semidefinite, program.cones.stacks))
    twice = careful and is_default and m == program.G.shape[0]
    dense = functools.partial(DenseSystem, solver=solver, twice=twice)
    if program.soft_cones and m == program.G.shape[0]:
        return SoftConeSystem(program, dense)
    return dense(program)


def sparse_footprint(system: NewtonSystem) -> int | None:
    """How many numbers a sparse system keeps on the device. A dense one gives `None`."""
    if isinstance(system, RangedSystem):
        return sparse_footprint(system.inner)
    if not isinstance(system, SparseSystem):
        return None
    program = system.program
    solver = system.solver
    factor = _plan(program, solver).entries if system.on_device else 0
    return 12 * _sparse_entries(program, solver) + 3 * factor


def _may_overfill(order: int) -> bool:
    """Whether the factor of a matrix of this order could exceed the memory, if it filled."""
    return not memory.fits(24 * order**2)


def _is_standard(program: Program) -> bool:
    return program.standard and program.P is None and not program.bounds


def _unknown_patterns(program: Program) -> dict[str, Triplets]:
    """The matrices whose places are data. A dense one has a pattern: all its entries."""
    given = dict(P=program.P, A=program.A, G=program.G).items()
    return {k: M for k, M in given if isinstance(M, Triplets) and not M.pattern}


def _stored_entries(program: Program) -> int:
    given: list[Any] = [M for M in (program.P, program.A, program.G) if M is not None]
    return sum(M.values.size if isinstance(M, Triplets) else M.size for M in given)


def _sparse_entries(program: Program, solver: lx.AbstractLinearSolver) -> int:
    if isinstance(solver, SupernodalLDL):
        return _stored_entries(program) + scaled_entries(program)
    blocks = (s for s in program.cones.stacks if not is_second_order(s))
    return _stored_entries(program) + sum(s.count * s.dim**2 for s in blocks)


def _plan(program: Program, solver: lx.AbstractLinearSolver) -> Plan:
    def operator(program: Program) -> object:
        metric = program.cones.metric(program.h)
        diagonal = jnp.zeros(program.layout.lead, program.dtype)
        return SparseSystem(program, solver, wide=False).operator(metric, diagonal)

    shapes = jax.eval_shape(operator, program)
    return plan_of(shapes.half.pattern, shapes.ranks)


def _sparse_solver(program: Program) -> lx.AbstractLinearSolver | None:
    """The sparse factorisation that beats the dense ones, if either does."""
    n = program.c.size
    p = program.b.size
    m = program.G.shape[0]
    size = n * (n + p + m)
    flops = n * n * (n / 3 + p + m) + p * p * (n + p / 3)
    if _is_standard(program):
        size = p * (n + p)
        flops = p * p * (n + p / 3)
    blocks = [s for s in program.cones.stacks if not is_second_order(s)]
    has_schur = any(takes_schur(program, stack) for stack in blocks)
    if has_schur:
        flops = n * n * (n / 3 + p + program.cones.orthant - program.bound_rows)
    # A scalar factorisation does an operation in the time that LAPACK does dozens.
    block_flops = 30 * sum(stack.count * stack.dim**3 for stack in blocks)
    on_host = default_platform() == "cpu" and block_flops < flops
    on_host &= size > max(LEAST_HOST_SIZE, 8 * _stored_entries(program))
    device = SupernodalLDL()
    if not _unknown_patterns(program) and not has_schur and flops > _LEAST_FLOPS:
        if _GAIN * _sparse_entries(program, device) < size:
            plan = _plan(program, device)
            heavy = plan.cost > _HEAVY or len(plan.fronts) > _DEEP
            if plan.cost < flops and not (on_host and heavy):
                return device
    return SparseLDL() if on_host else None


def _check_memory(program: Program, entries: int) -> None:
    """Refuse before XLA asks for more than there is, which may kill the process."""
    if default_platform() != "cpu":
        return
    unstructured = (s for s in program.cones.stacks if not s.exact_step)
    entries += 40 * program.h.size + 4 * sum(s.count * s.dim**2 for s in unstructured)
    n = program.c.size
    rows = program.b.size + program.G.shape[0]
    what = f"A solve with {n} variables and {rows} rows"
    memory.require(entries * program.dtype.itemsize, what)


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
    alone = default_platform() == "cpu" and not (is_batch or is_traced(problem))
    least = LEAST_HOST_SIZE if alone else LEAST_SPARSE_SIZE
    may_pay = solver is None and size >= least
    if not (may_pay or isinstance(solver, SparseLDL | SupernodalLDL)):
        return problem
    found = {
        name: (from_indices if isinstance(M, BCOO) else from_zeros)(M)
        for name, M in given.items()
    }
    found = {name: M for name, M in found.items() if M is not None}
    known = with_fields(problem, **found)
    if not alone or isinstance(solver, SupernodalLDL):
        return known
    if found and _may_overfill(size // n):
        # Only now is the pattern at hand, to refuse a factor that would not fit.
        jax.eval_shape(lambda p: newton_system(lower(p), solver).program.c, known)
    dense = (k for k in found if not isinstance(given[k], BCOO))
    return with_fields(problem, **{k: found[k].without_pattern() for k in dense})
