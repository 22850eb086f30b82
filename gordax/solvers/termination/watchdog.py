"""Whether a run still makes progress, and how much its next step is regularised."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike

from ... import tuning
from ...shapes import Count, Flag, Scalar


class Watchdog(eqx.Module):
    records: tuple[Scalar, ...]
    """The least value so far of each error that could end the run."""
    idle: Count
    """Steps since any of them last fell."""
    reg_factor: Scalar
    """The factor by which the next factorisation multiplies its regularisation."""

    @staticmethod
    def fresh(errors: int, dtype: DTypeLike) -> "Watchdog":
        records = tuple(jnp.full((), jnp.inf, dtype) for _ in range(errors))
        return Watchdog(records, jnp.zeros((), jnp.int32), jnp.ones((), dtype))

    def after(
        self,
        errors: Sequence[Scalar],
        moved: Flag,
        ratio: Scalar | float = tuning.PROGRESS_RATIO,
    ) -> "Watchdog":
        """An error has fallen if it is below `ratio` times its record."""
        falls = []
        records = []
        for error, record in zip(errors, self.records, strict=True):
            has_fallen = error < ratio * record
            falls.append(has_fallen)
            records.append(jnp.where(has_fallen, error, record))
        idle = jnp.where(functools.reduce(operator.or_, falls), 0, self.idle + 1)
        less = jnp.maximum(self.reg_factor / tuning.REG_DECAY, 1)
        more = tuning.REG_GROWTH * self.reg_factor
        return Watchdog(tuple(records), idle, jnp.where(moved, less, more))

    def without_records(self) -> "Watchdog":
        fresh = Watchdog.fresh(len(self.records), self.reg_factor.dtype)
        return Watchdog(fresh.records, fresh.idle, self.reg_factor)

    @property
    def is_hopeless(self) -> Flag:
        """Whether the regularisation has swamped the matrix."""
        return self.reg_factor * jnp.finfo(self.reg_factor.dtype).eps > 1

    def has_stalled(self, is_near_solution: Flag) -> Flag:
        limit = jnp.where(
            is_near_solution, tuning.STALL_STEPS_NEAR, tuning.STALL_STEPS_FAR
        )
        return (self.idle >= limit) | self.is_hopeless
