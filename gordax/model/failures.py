"""Raising the error of a solve with `throw=True`, which is alike under `jit`."""

import collections
import itertools
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..backend.sharding import mesh_of
from ..shapes import Count, Flag
from ..tracing import frozen, is_traced
from ..unstable import has_primitives
from .explanation import Evidence, Origin, failure_message, host_message
from .problem import Problem, SetProblem
from .solution import HasStatus, SolveError
from .status import Status

Result = TypeVar("Result", bound=HasStatus)
_Failed = Bool[Array, "*batch"]
_Facts = tuple[Status, Evidence]


def raise_on_failure(
    result: Result,
    problem: Problem | SetProblem | None = None,
    gap: Float[ArrayLike, "*#batch"] | None = None,
    origin: Origin | None = None,
) -> Result:
    """Return a result whose `status` is `optimal` throughout, or raise.

    The other arguments are searched for the datum behind `invalid_input`.
    """
    failed = result.status != Status.optimal
    evidence = Evidence(problem, gap, origin)
    if is_traced(failed):
        key = _post_message(failed, (result.status, evidence))
        return _error_if(result, failed, key, mesh_of((result, problem, gap)))
    if np.any(failed):
        raise SolveError(failure_message(result.status, evidence), result)
    return result


def _error_if(
    result: Result, failed: _Failed, key: Count, mesh: AbstractMesh
) -> Result:
    """Equinox's error, for a result that may be spread over the devices of `mesh`."""
    if mesh.empty:
        return eqx.branched_error_if(result, failed, key, _MAILBOX)  # pyright: ignore
    # Equinox loses what an array's type says of devices. So it gets one number, which
    # the result then waits for. `EQX_ON_ERROR=nan` spoils that, and so the result.
    failed = eqxi.unvmap_any(failed)
    key = eqxi.unvmap_max(key)
    if mesh.manual_axes or mesh.size == 1 or not has_primitives():
        is_sound = _is_sound(failed, key)
    else:
        from ..backend.replicas import on_each_device

        is_sound = on_each_device(_is_sound, mesh, failed, key)

    def checked(leaf: Array) -> Array:
        if 0 in leaf.shape:
            return leaf
        spoilt = np.nan if eqx.is_inexact_array(leaf) else ~jnp.zeros((), leaf.dtype)
        return jnp.where(is_sound, leaf, spoilt)

    return jax.tree.map(lambda v: checked(v) if eqx.is_array(v) else v, result)


def _is_sound(failed: Flag, key: Count) -> Flag:
    return eqx.branched_error_if(jnp.ones(()), failed, key, _MAILBOX) == 1  # pyright: ignore


class _Mailbox:
    """Messages that are written at run time, where Equinox expects a fixed list."""

    def __init__(self) -> None:
        self._keys = itertools.count()
        self._recent: collections.deque[tuple[int, str]] = collections.deque(maxlen=256)

    def post(self, message: str) -> int:
        key = next(self._keys)
        self._recent.append((key, message))
        return key

    def __getitem__(self, key: int) -> str:
        return dict(self._recent.copy()).get(key, "A solve did not end optimal.")


_MAILBOX = _Mailbox()


@eqx.filter_jit
def _post_message(failed: _Failed, facts: _Facts) -> Count:
    """The key of a message that the host writes, only if some member has failed.

    The host sees all the members of every enclosing `vmap` at once.
    """
    arrays, rest = eqx.partition(frozen(facts), eqx.is_array)
    batch_axes = failed.ndim

    def write(failed: _Failed, arrays: _Facts) -> Int[np.ndarray, "*mapped"]:
        status, evidence = eqx.combine(jax.tree.map(np.asarray, arrays), rest)
        mapped = failed.ndim - batch_axes
        shapes = (leaf.shape[:mapped] for leaf in jax.tree.leaves(arrays))
        key = _MAILBOX.post(host_message(status, evidence, mapped, in_callback=True))
        return np.full(np.broadcast_shapes(*shapes), key, np.int32)

    def ask() -> Count:
        key = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(write, key, failed, arrays, vmap_method="expand_dims")

    return jax.lax.cond(eqxi.unvmap_any(failed), ask, lambda: jnp.zeros((), jnp.int32))
