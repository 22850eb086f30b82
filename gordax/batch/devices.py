"""Which devices a batch runs on, and how its data get there."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from ..backend import is_enabled
from ..backend.platforms import default_platform
from ..model import Guess, Problem
from ..request import Gap, Request
from ..tracing import frozen, is_traced
from ..trees import Tree

AnyMesh: TypeAlias = Mesh | AbstractMesh
_Data: TypeAlias = tuple[Problem, Gap, Guess | None]

_THREADED_WORK = 2**22
"""From about this many multiplications, XLA shares a product among its threads."""


def chosen_mesh(requested: Mesh | None, request: Request) -> AnyMesh | None:
    """The mesh to use. One that JAX has in force, or in the data's types, is binding."""
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:
        return requested
    if not ambient.empty:
        return ambient
    data = _data(request)
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array):
            typed = jax.typeof(leaf).sharding.mesh
            if typed.explicit_axes or (typed.size > 1 and requested is None):
                return requested or typed
    if requested is not None:
        return _with_auto_axes(requested)
    if jax.device_count() == 1 or not _are_free_to_move(data):
        return None
    if default_platform() == "cpu" and _calls_threads(request.problem):
        return None
    return Mesh(np.array(jax.devices()), ("batch",))


def moved_to(requested: Mesh | None, request: Request) -> Request:
    """What is committed to one device goes to all of the mesh in force, or the given one."""
    if not jax.sharding.get_abstract_mesh().empty:
        everywhere = PartitionSpec()
    elif requested is not None:
        everywhere = NamedSharding(_with_auto_axes(requested), PartitionSpec())
    else:
        return request

    def moved(leaf: ArrayLike) -> ArrayLike:
        is_on_one_device = _committed_devices(frozen(leaf)) == 1
        return jax.device_put(leaf, everywhere) if is_on_one_device else leaf

    problem, gap, guess = jax.tree.map(moved, _data(request))
    return request._replace(problem=problem, gap=gap, guess=guess)


def split(tree: Tree, mesh: AnyMesh) -> Tree:
    """With the first axis of each leaf split among the devices."""
    return _resharded(tree, mesh, PartitionSpec(mesh.explicit_axes))


def replicated(tree: Tree, mesh: AnyMesh | None) -> Tree:
    """With all of each leaf on every device."""
    return tree if mesh is None else _resharded(tree, mesh, PartitionSpec())


def _resharded(tree: Tree, mesh: AnyMesh, spec: PartitionSpec) -> Tree:
    """Where a mesh has explicit axes, JAX moves no data unless it is told to."""
    if not mesh.explicit_axes:
        return tree
    return jax.sharding.reshard(tree, NamedSharding(mesh, spec))


def _data(request: Request) -> _Data:
    return request.problem, request.gap, request.guess


def _with_auto_axes(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names)


def _committed_devices(value: ArrayLike) -> int:
    """How many devices a value is committed to."""
    if isinstance(value, jax.Array) and not is_traced(value) and value.committed:
        return len(value.devices())
    return 0


def _are_free_to_move(data: _Data) -> bool:
    """Whether no datum is committed to a device.

    `jit` does not tell, and would run the same trace for an argument that is.
    """
    # Under `grad` without `jit` the leaves have values.
    values = jax.tree.leaves(frozen(data))
    is_under_jit = is_traced(jnp.zeros(()) + 0)
    if is_under_jit or is_traced(values):
        return False
    return not any(map(_committed_devices, values))


def _calls_threads(problem: Problem) -> bool:
    """Whether a member's products may go to XLA's threads, if it runs as plain XLA.

    With a CPU device for each core, jaxlib 0.10 would wait for those threads for ever.
    """
    n = problem.c.shape[-1]
    rows = max(problem.cones.dim, n, 0 if problem.b is None else problem.b.shape[-1])
    cones = (s.count * s.dim**2 * max(n, s.dim) for s in problem.cones.stacks)
    return not is_enabled() or max(n * n * rows, 0, *cones) > _THREADED_WORK
