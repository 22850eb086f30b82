"""The message of a failed solve: who failed, and why."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from ..tracing import frozen, is_traced
from .invalid import invalid_cones, invalid_data, suspects
from .problem import Problem, SetProblem
from .snapshot import Snapshot
from .status import Status, status_message, status_names
from .summary import failed_members, member_label, status_counts


class Origin(Protocol):
    """A pytree of what a problem was made from."""

    def faults(self, member: int) -> list[str]:
        """A sentence for each invalid datum of a member, found without JAX."""
        ...


class Evidence(NamedTuple):
    """What is searched for the datum behind `invalid_input`."""

    problem: Problem | SetProblem | None = None
    gap: Float[ArrayLike, "*#batch"] | None = None
    origin: Origin | None = None


def failure_message(status: Status, evidence: Evidence) -> str:
    """For a status with values, of which some are not `optimal`."""
    # Under `grad` without `jit`, this leaves plain values.
    evidence = frozen(evidence)
    evidence = Evidence() if is_traced(evidence) else jax.device_get(evidence)
    return host_message(status, evidence, mapped=0, in_callback=False)


def host_message(
    status: Status, evidence: Evidence, mapped: int, in_callback: bool
) -> str:
    """Every array has `mapped` leading axes from `vmap`, of length 1 where it is shared."""
    names = status_names(status)
    failed = failed_members(names)
    first = failed[0]
    message = status_message(str(names[first]))
    if names[first] == "invalid_input" and evidence.problem is not None:
        member = first[-1] if len(first) > mapped else 0
        cause = _cause(_mapped_member(evidence, first[:mapped]), member, in_callback)
        message = f"The input is invalid. {cause}"
    if not first:
        return message
    share = f"{len(failed)} of {names.size} problems"
    counts = status_counts(names[names != "optimal"])
    return f"{share} failed ({counts}), the first at index {member_label(first)}. {message}"


def _cause(evidence: Evidence, member: int, in_callback: bool) -> str:
    problem, gap, origin = evidence
    assert problem is not None
    data = Snapshot.of(problem, member)
    faults = [] if origin is None else origin.faults(member)
    faults = faults or invalid_data(data)
    faults += _invalid_gap(gap, member)
    # A cone checks itself in JAX, which a callback must not wait for.
    if not faults and not in_callback:
        faults = invalid_cones(data)
    return " ".join(faults) or suspects(data)


def _invalid_gap(gap: Float[ArrayLike, "*#batch"] | None, member: int) -> list[str]:
    if gap is None:
        return []
    gaps = np.asarray(gap)
    value = float(gaps[member] if gaps.ndim else gaps)
    if 0 < value < np.inf:
        return []
    return [f"gap must be positive and finite, but is {value:g}."]


def _mapped_member(evidence: Evidence, index: tuple[int, ...]) -> Evidence:
    def pick(leaf: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
        return np.asarray(leaf)[tuple(np.mod(index, leaf.shape[: len(index)]))]

    return jax.tree.map(lambda v: pick(v) if eqx.is_array(v) else v, evidence)
