"""Which data of a request have the batch's axis."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..linalg import matrices
from ..linalg.matrices import Triplets
from ..model import RANKS, Problem
from ..model.squares import SQUARES_RANKS
from ..request import Request
from ..unstable import BCOO


def with_triplets(request: Request) -> Request:
    """With each BCOO as triplets whose leaves all have the batch's axis, or none.

    A batched BCOO may share its indices, or its values, through an axis of length 1.
    """

    def converted(value: BCOO | Array) -> Triplets | Array:
        if not isinstance(value, BCOO):
            return value
        shape = (*value.shape[:-2], value.nse)
        triplets = matrices.to_triplets(value)
        return jax.tree.map(lambda v: jnp.broadcast_to(v, shape), triplets)

    problem = jax.tree.map(
        converted, request.problem, is_leaf=lambda v: isinstance(v, BCOO)
    )
    return request._replace(problem=problem)


def batched_leaves(request: Request) -> PyTree[bool]:
    """The request, with each leaf replaced by whether it has a batch axis."""
    return jax.tree.map(lambda _: False, request)._replace(
        problem=batched_in_problem(request.problem),
        gap=_beyond_rank(0, request.gap),
        guess=_beyond_rank(1, request.guess),
    )


def batched_in_problem(problem: Problem) -> PyTree[bool]:
    flags = []
    for name in (field.name for field in dataclasses.fields(problem)):
        if name in RANKS:
            flags.append(_beyond_rank(RANKS[name], getattr(problem, name)))
        elif name == "_squares" and problem._squares is not None:
            for part, rank in SQUARES_RANKS.items():
                flags.append(_beyond_rank(rank, getattr(problem._squares, part)))
        elif name == "cones":
            for stack in problem.cones.stacks:
                flags.extend(map(_beyond_rank, stack.ranks, stack.parameters))
    return jax.tree.unflatten(jax.tree.structure(problem), jax.tree.leaves(flags))


def _beyond_rank(rank: int, field: PyTree[Array]) -> PyTree[bool]:
    """Whether each leaf has more axes than those of one member."""
    leaf_rank = 1 if isinstance(field, Triplets) else rank
    return jax.tree.map(lambda leaf: leaf.ndim > leaf_rank, field)


def batch_size(batched: PyTree[Array]) -> int:
    sizes = sorted({leaf.shape[0] for leaf in jax.tree.leaves(batched)})
    if not sizes:
        raise ValueError("No field has a batch axis. For one problem use gordax.solve.")
    if len(sizes) > 1:
        raise ValueError(f"The batch sizes of problem, gap and init differ: {sizes}.")
    return sizes[0]
