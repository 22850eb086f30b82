"""The error of a solve with `throw=True`: who failed, and why. It is alike under `jit`."""

import collections
import itertools
from typing import Any, Protocol, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..backend.sharding import mesh_of
from ..trees import Count, Flag, frozen, is_traced
from ..unstable import has_primitives
from . import solution
from .invalid import invalid_cones, invalid_data, suspects
from .snapshot import Snapshot
from .solution import SolveError, Status

Result = TypeVar("Result")
_Failed = Bool[Array, "*batch"]


class Origin(Protocol):
    """A pytree of what a problem was made from."""

    def faults(self, member: int) -> list[str]:
        """A sentence for each invalid datum of a member, found without JAX."""
        ...


def raise_on_failure(
    result: Result, problem: Any = None, gap: Any = None, origin: Origin | None = None
) -> Result:
    """Return a result whose `status` is `optimal` throughout, or raise.

    The other arguments are searched for the datum behind `invalid_input`.
    """
    status: Any = result.status  # pyright: ignore
    failed = status != Status.optimal
    if is_traced(failed):
        key = _post_message(failed, (status, (problem, gap, origin)))
        return _error_if(result, failed, key, mesh_of((result, problem, gap)))
    if np.any(failed):
        raise SolveError(failure_message(status, problem, gap, origin), result)
    return result


def _error_if(result: Result, failed: _Failed, key: Count, mesh: Any) -> Result:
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

    def checked(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or 0 in leaf.shape:
            return leaf
        spoilt = np.nan if eqx.is_inexact_array(leaf) else ~jnp.zeros((), leaf.dtype)
        return jnp.where(is_sound, leaf, spoilt)

    return jax.tree.map(checked, result)


def _is_sound(failed: Flag, key: Count) -> Flag:
    return eqx.branched_error_if(jnp.ones(()), failed, key, _MAILBOX) == 1  # pyright: ignore


def failure_message(
    status: Status, problem: Any, gap: Any = None, origin: Origin | None = None
) -> str:
    """For a status with values, of which some are not `optimal`."""
    # Under `grad` without `jit`, this leaves plain values.
    data = frozen((problem, gap, origin))
    data = (None, None, None) if is_traced(data) else jax.device_get(data)
    return _message(status, data, mapped=0, in_callback=False)


def _message(status: Status, data: Any, mapped: int, in_callback: bool) -> str:
    """Every array has `mapped` leading axes from `vmap`, of length 1 where it is shared."""
    names = np.asarray(solution.status_name(status))
    failed = solution.failed_members(names)
    first = failed[0]
    name = str(names[failed[0]])
    message = Status[getattr(Status, name)]
    if name == "invalid_input" and data[0] is not None:
        own = first[-1] if len(first) > mapped else 0
        cause = _cause(_member(data, first[:mapped]), own, in_callback)
        message = f"The input is invalid. {cause}"
    if not first:
        return message
    share = f"{len(failed)} of {names.size} problems"
    counts = solution.status_counts(names[names != "optimal"])
    index = solution.member_label(first)
    return f"{share} failed ({counts}), the first at index {index}. {message}"


def _cause(given: tuple[Any, ...], member: int, in_callback: bool) -> str:
    problem, gap, origin = given
    data = Snapshot.of(problem, member)
    faults = [] if origin is None else origin.faults(member)
    faults = faults or invalid_data(data)
    if gap is not None:
        gap = gap[member] if np.ndim(gap) else gap
        if not 0 < gap < np.inf:
            faults.append(f"gap must be positive and finite, but is {gap:g}.")
    # A cone checks itself in JAX, which a callback must not wait for.
    if not faults and not in_callback:
        faults = invalid_cones(data)
    return " ".join(faults) or suspects(data)


def _member(tree: Any, index: tuple[int, ...]) -> Any:
    def pick(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return np.asarray(leaf)[tuple(np.mod(index, leaf.shape[: len(index)]))]

    return jax.tree.map(pick, tree)


class _Mailbox:
    """Messages that are written at run time, where Equinox expects a fixed list."""

    def __init__(self) -> None:
        self._keys = itertools.count()
        self._recent: collections.deque[tuple[int, str]] = collections.deque(maxlen=256)

    def post(self, message: str) -> int:
        self._recent.append((key := next(self._keys), message))
        return key

    def __getitem__(self, key: int) -> str:
        return dict(self._recent.copy()).get(key, "A solve did not end optimal.")


_MAILBOX = _Mailbox()


@eqx.filter_jit
def _post_message(failed: _Failed, facts: Any) -> Count:
    """The key of a message that the host writes, only if some member has failed.

    The host sees all the members of every enclosing `vmap` at once.
    """
    arrays, rest = eqx.partition(frozen(facts), eqx.is_array)
    own_axes = failed.ndim

    def write(failed: Any, arrays: Any) -> np.ndarray:
        status, data = eqx.combine(jax.tree.map(np.asarray, arrays), rest)
        mapped = failed.ndim - own_axes
        shapes = (leaf.shape[:mapped] for leaf in jax.tree.leaves(arrays))
        key = _MAILBOX.post(_message(status, data, mapped, in_callback=True))
        return np.full(np.broadcast_shapes(*shapes), key, np.int32)

    def ask() -> Count:
        key = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(write, key, failed, arrays, vmap_method="expand_dims")

    return jax.lax.cond(eqxi.unvmap_any(failed), ask, lambda: jnp.zeros((), jnp.int32))
