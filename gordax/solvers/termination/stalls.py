"""Notice a run that has stalled, and answer a failed step with more regularisation."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Program
from ...trees import Count, Flag, Scalar
from .backward import Accuracy


class Watchdog(eqx.Module):
    record: tuple[Scalar, ...]
    """The least value so far of each error that could end the run."""
    idle: Count
    """Steps since any of them last fell."""
    reg_factor: Scalar
    """The factor by which the next factorisation multiplies its regularisation."""

    @staticmethod
    def fresh(errors: int, dtype: Any) -> "Watchdog":
        record = (jnp.full((), jnp.inf, dtype),) * errors
        return Watchdog(record, jnp.zeros((), jnp.int32), jnp.ones((), dtype))

    def after(
        self, errors: Iterable[Scalar], moved: Flag, gain: Scalar | float = tuning.GAIN
    ) -> "Watchdog":
        """An error has fallen if it is below the share `gain` of its record."""
        pairs = list(zip(errors, self.record, strict=True))
        gains = [error < gain * record for error, record in pairs]
        record = tuple(
            jnp.where(fell, *v) for fell, v in zip(gains, pairs, strict=True)
        )
        idle = jnp.where(functools.reduce(operator.or_, gains), 0, self.idle + 1)
        less, more = jnp.maximum(self.reg_factor / 2, 1), tuning.RETRY * self.reg_factor
        return Watchdog(record, idle, jnp.where(moved, less, more))

    def anew(self) -> "Watchdog":
        """With no record, and the same regularisation."""
        fresh = Watchdog.fresh(len(self.record), self.reg_factor.dtype)
        return Watchdog(fresh.record, fresh.idle, self.reg_factor)

    @property
    def is_hopeless(self) -> Flag:
        """Whether the regularisation has swamped the matrix."""
        return self.reg_factor * jnp.finfo(self.reg_factor.dtype).eps > 1

    def stalled(self, nearly_there: Flag) -> Flag:
        patience = jnp.where(nearly_there, tuning.PATIENCE, tuning.PATIENCE**2)
        return (self.idle >= patience) | self.is_hopeless


def is_spent(program: Program, at: Accuracy) -> Flag:
    """Whether the gap has fallen so far below its own rounding that no step can gain."""
    return at.gap < jnp.maximum(at.rounding / tuning.ROUNDING, program.eps**2)
