"""A batch is split among the devices, and each device solves its share chunk by chunk."""

import math

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import ArrayLike, Float

from ..domain import DomainProblem
from ..model import Problem, Solution
from ..request import Init, Request, checked_request
from ..solve import delivered, solve_one
from ..solvers import Solver
from .axes import batch_size, batched_leaves, with_triplets
from .chunks import Chunks, default_chunk_size
from .devices import AnyMesh, chosen_mesh, moved_to, replicated, split


def solve_batch(
    problem: Problem | DomainProblem,
    solver: Solver | None = None,
    *,
    gap: Float[ArrayLike, "*#batch"] | None = None,
    init: Init = None,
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
    request = checked_request(
        problem,
        solver,
        gap,
        True,
        init=init,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        precision=precision,
        verbose=verbose,
        history=history,
        stats=stats,
    )
    request = moved_to(mesh, request)
    solution = _solve_all(request, chunk_size, chosen_mesh(mesh, request))
    return delivered(problem, solution, throw, request.gap)


@eqx.filter_jit
def _solve_all(
    request: Request, chunk_size: int | None, mesh: AnyMesh | None
) -> Solution:
    request = with_triplets(request)
    batched, shared = eqx.partition(request, batched_leaves(request))
    size = batch_size(batched)
    if size == 0:
        return _solve_chunk(batched, shared)

    if mesh is not None and mesh.size == 1:
        mesh = None
    devices = 1 if mesh is None else mesh.size
    share = math.ceil(size / devices)
    chunks = Chunks.covering(share, chunk_size or default_chunk_size(request, share))

    # Every chunk of every device must be full, so the first members are repeated.
    padded = devices * chunks.count * chunks.size
    if padded > size:
        repeated = np.arange(padded) % size
        batched = jax.tree.map(lambda v: v[repeated], replicated(batched, mesh))
    solution = _solve_on_devices(batched, shared, chunks, mesh)
    if padded > size:
        solution = jax.tree.map(lambda v: v[:size], replicated(solution, mesh))
    return solution


def _solve_on_devices(
    batched: Request, shared: Request, chunks: Chunks, mesh: AnyMesh | None
) -> Solution:
    if mesh is None:
        return _solve_share(batched, shared, chunks)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_one_device(share: Request, arrays: Request) -> Solution:
        return _solve_share(share, eqx.combine(arrays, static), chunks)

    by_member = PartitionSpec(mesh.axis_names)
    on_all_devices = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(by_member, PartitionSpec()),
        out_specs=by_member,
        check_vma=False,
    )
    return on_all_devices(split(batched, mesh), replicated(arrays, mesh))


def _solve_share(share: Request, shared: Request, chunks: Chunks) -> Solution:
    stacked = jax.tree.map(
        lambda v: v.reshape(chunks.count, chunks.size, *v.shape[1:]), share
    )
    solutions = jax.lax.map(lambda chunk: _solve_chunk(chunk, shared), stacked)
    return jax.tree.map(lambda v: jax.lax.collapse(v, 0, 2), solutions)


def _solve_chunk(chunk: Request, shared: Request) -> Solution:
    return jax.vmap(lambda member: solve_one(eqx.combine(member, shared)))(chunk)
