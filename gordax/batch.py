"""`solve_batch`: `vmap(solve)` in chunks, on every device."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, Float

from .backend import is_enabled
from .backend.platforms import default_platform
from .domain import DomainProblem
from .kkt import newton_system
from .kkt.choice import sparse_footprint
from .linalg import matrices
from .model import RANKS, Problem, Solution
from .model.squares import SQUARES_RANKS
from .presolve import lower
from .request import Request, checked_request
from .solve import delivered, solve_one
from .solvers import Solver
from .trees import frozen, is_traced
from .unstable import BCOO, enable_x64

# A chunk's matrices fit a CPU's cache; an accelerator wants all the width it can hold.
_CHUNK_BYTES = {"cpu": 2**20}
_ACCELERATOR_CHUNK_BYTES = 2**28
_VECTORS = 24
"""A solve holds about this many numbers for each row."""
_THREADED_WORK = 2**22
"""From about this many multiplications, XLA shares a product among its threads."""


def solve_batch(
    problem: Problem | DomainProblem,
    solver: Solver | None = None,
    *,
    gap: Float[ArrayLike, "*#batch"] | None = None,
    init: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    verbose: bool = False,
    history: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    precision: str | None = None,
    stats: bool = False,
) -> Solution:
    """Solve a batch: the result of `vmap(solve)`, in bounded memory on all devices.

    Any field of `problem`, and `gap` and `init`, may have one more leading axis; the
    rest are shared. The arguments not listed here are those of `solve`.

    Args:
        chunk_size: The largest number of problems to solve at once. By default it suits
            the device. On a GPU or TPU they take their steps together, until few are
            left. A CPU needs no chunks.
        mesh: The devices to spread the batch over. By default they are those of
            `jax.set_mesh`, or of data that are sharded or committed to a device.
            Other data go to all devices, except under `jit`.
    """
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, but is {chunk_size}.")
    limits = dict(rtol=rtol, atol=atol, max_steps=max_steps, precision=precision)
    options = dict(init=init, verbose=verbose, history=history, stats=stats) | limits
    request = checked_request(problem, solver, gap, True, **options)
    members = _moved((request.problem, request.gap, request.guess), mesh)
    request = request._replace(problem=None, gap=None, guess=None)
    solution = _solve_all(members, request, chunk_size, _mesh(mesh, members))
    return delivered(problem, solution, throw, members[1])


def _mesh(given: Mesh | None, members: Any) -> Any:
    """The mesh to use. One that JAX has in force, or in the data's types, is binding."""
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:
        return given
    if not ambient.empty:
        return ambient
    for leaf in jax.tree.leaves(members):
        own = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else ambient
        if own.explicit_axes or (own.size > 1 and given is None):
            return given or own
    if given is None:
        if jax.device_count() == 1 or not _are_free_to_move(members):
            return None
        if default_platform() == "cpu" and _calls_threads(members[0]):
            return None
        return Mesh(np.array(jax.devices()), ("batch",))
    return Mesh(given.devices, given.axis_names)


def _is_committed(value: Any) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value) and value.committed


def _are_free_to_move(members: Any) -> bool:
    """Whether no datum is committed to a device.

    `jit` does not tell, and would run the same trace for an argument that is.
    """
    # Under `grad` without `jit` the leaves have values; under `jit`, none has.
    values = jax.tree.leaves(frozen(members))
    return not (is_traced(jnp.zeros(()) + 0, values) or any(map(_is_committed, values)))


def _moved(members: Any, mesh: Mesh | None) -> Any:
    """What is committed to one device goes to all of the mesh in force, or the given one."""
    if not jax.sharding.get_abstract_mesh().empty:
        whole = PartitionSpec()
    elif mesh is not None:
        whole = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec())
    else:
        return members

    def moved(leaf: Any) -> Any:
        value = frozen(leaf)
        is_alone = _is_committed(value) and len(value.devices()) == 1
        return jax.device_put(leaf, whole) if is_alone else leaf

    return jax.tree.map(moved, members)


def _placed(tree: Any, mesh: Any, split: bool) -> Any:
    """Where a mesh has explicit axes, JAX moves no data unless it is told to."""
    if mesh is None or not mesh.explicit_axes:
        return tree
    spec = PartitionSpec(mesh.explicit_axes) if split else PartitionSpec()
    return jax.sharding.reshard(tree, NamedSharding(mesh, spec))


@eqx.filter_jit
def _solve_all(
    members: Any, request: Request, cap: int | None, mesh: Mesh | None
) -> Solution:
    members = jax.tree.map(_unwrapped, members, is_leaf=lambda v: isinstance(v, BCOO))
    batched, shared = eqx.partition(members, _batched_leaves(*members))
    sizes = sorted({leaf.shape[0] for leaf in jax.tree.leaves(batched)})
    if not sizes:
        raise ValueError("No field has a batch axis. For one problem use gordax.solve.")
    if len(sizes) > 1:
        raise ValueError(f"The batch sizes of problem, gap and init differ: {sizes}.")
    (size,) = sizes
    shared, static = eqx.partition((shared, request), eqx.is_array)

    def solve_chunk(chunk: Any, shared: Any) -> Solution:
        common, request = eqx.combine(shared, static)

        def member(own: Any) -> Solution:
            problem, gap, init = eqx.combine(own, common)
            return solve_one(request._replace(problem=problem, gap=gap, guess=init))

        return jax.vmap(member)(chunk)

    if size == 0:
        return solve_chunk(batched, shared)
    mesh = mesh if mesh is not None and mesh.size > 1 else None
    devices = 1 if mesh is None else mesh.size
    share = -(-size // devices)
    cap = cap or _chunk_size(
        members[0], request.solver, share, request.settings.precision
    )
    chunk_size = min(cap, share)
    count = -(-share // chunk_size)
    padded = count * chunk_size * devices
    if padded > size:
        batched = _placed(batched, mesh, split=False)
        batched = jax.tree.map(lambda v: v[np.arange(padded) % size], batched)

    def solve_share(own: Any, shared: Any) -> Solution:
        chunks = jax.tree.map(lambda v: v.reshape(count, chunk_size, *v.shape[1:]), own)
        solved = jax.lax.map(lambda chunk: solve_chunk(chunk, shared), chunks)
        return jax.tree.map(lambda v: jax.lax.collapse(v, 0, 2), solved)

    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        whole = PartitionSpec()
        specs: Any = dict(in_specs=(split, whole), out_specs=split)
        solve_share = jax.shard_map(solve_share, mesh=mesh, check_vma=False, **specs)
    solution = solve_share(_placed(batched, mesh, True), _placed(shared, mesh, False))
    if padded == size:
        return solution
    return jax.tree.map(lambda v: v[:size], _placed(solution, mesh, split=False))


def _unwrapped(value: Any) -> Any:
    """A batched BCOO may share its indices, or its values, through an axis of length 1."""
    if not isinstance(value, BCOO):
        return value
    shape = (*value.shape[:-2], value.nse)
    triplets = matrices.to_triplets(value)
    return jax.tree.map(lambda v: jnp.broadcast_to(v, shape), triplets)


def _batched_leaves(problem: Problem, gap: Any, init: Any) -> Any:
    """Whether each leaf has a batch axis."""

    def beyond(rank: int, value: Any) -> Any:
        rank = 1 if isinstance(value, matrices.Triplets) else rank
        return jax.tree.map(lambda leaf: leaf.ndim > rank, value)

    flags = []
    for name in problem.__dataclass_fields__:
        if name in RANKS:
            flags += jax.tree.leaves(beyond(RANKS[name], getattr(problem, name)))
        elif name == "_squares" and problem._squares is not None:
            for field, rank in SQUARES_RANKS.items():
                flags += jax.tree.leaves(beyond(rank, getattr(problem._squares, field)))
        elif name == "cones":
            for stack in problem.cones.stacks:
                flags += map(beyond, stack.ranks, stack.parameters)
    in_problem = jax.tree.unflatten(jax.tree.structure(problem), flags)
    return in_problem, beyond(0, gap), beyond(1, init)


def _chunk_size(problem: Problem, solver: Solver, share: int, dtype: np.dtype) -> int:
    """A size that suits the device, and divides `share` if one nearby does."""
    if default_platform() == "cpu" and is_enabled():
        return share  # Each thread has only a few members in hand anyway.
    member = _footprint(problem, solver, dtype) * dtype.itemsize
    budget = _CHUNK_BYTES.get(default_platform(), _ACCELERATOR_CHUNK_BYTES)
    chunks = math.ceil(share / max(budget // member, 1))
    exact = (count for count in range(chunks, 2 * chunks) if share % count == 0)
    return math.ceil(share / next(exact, chunks))


def _footprint(problem: Problem, solver: Solver, precision: np.dtype) -> int:
    """About how many numbers the solve of one member of this batch holds."""
    n = problem.c.shape[-1]
    rows = problem.cones.dim
    rows += sum(M.shape[-2] for M in (problem.A, problem.C) if M is not None)
    own, shared = eqx.partition(problem, _batched_leaves(problem, None, None)[0])
    found = []

    def look(own: Problem, shared: Problem) -> None:
        first = jax.tree.map(lambda v: jnp.zeros(v.shape[1:], v.dtype), own)
        program = lower(eqx.combine(first, shared), precision)
        found.append(sparse_footprint(newton_system(program, solver.linear_solver)))
        found.append(program.constants.size)

    with enable_x64(True):
        eqx.filter_eval_shape(look, own, shared)
    if (entries := found[0]) is not None:
        return entries + _VECTORS * found[1]
    curved = sum(stack.count * stack.dim**2 for stack in problem.cones.stacks)
    return n * (3 * n + 2 * rows) + _VECTORS * rows + curved


def _calls_threads(problem: Problem) -> bool:
    """Whether a member's products may go to XLA's threads, if it runs as plain XLA.

    With a CPU device for each core, jaxlib 0.10 would wait for those threads for ever.
    """
    n = problem.c.shape[-1]
    rows = max(problem.cones.dim, n, 0 if problem.b is None else problem.b.shape[-1])
    cones = (s.count * s.dim**2 * max(n, s.dim) for s in problem.cones.stacks)
    return not is_enabled() or max(n * n * rows, 0, *cones) > _THREADED_WORK
