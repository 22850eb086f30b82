"""Who is told of each step: the history, the printed table, and the user's callback."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from ..backend import on_host
from ..model import Progress
from ..presolve import Task
from ..shapes import Count, Flag
from ..trees import choose

Callback = Callable[[int, Progress], bool | None]

_COLUMNS = ("objective", "gap", "primal", "dual", "decrement", "length")
"""The titles of the fields of `Progress`."""


class Stage(enum.IntEnum):
    """Whose run it is: the solver's that was asked for, or the default's around it."""

    START = 0
    METHOD = 1
    FINISH = 2


class Log(NamedTuple):
    """What the reports so far have left."""

    history: Progress | None
    stopped: Flag
    """Whether the callback has objected."""


class Reporting(eqx.Module):
    """What the user has asked to be told."""

    verbose: bool = eqx.field(static=True)
    history_rows: int = eqx.field(static=True)
    callback: Callback | None = eqx.field(static=True)
    stats: bool = eqx.field(static=True)
    sense: int = eqx.field(static=True)
    """−1 if the user maximises."""
    gap_share: Float[ArrayLike, ""] = 1
    """The gap that the user sees, over the program's."""

    def empty_log(self, dtype: np.dtype) -> Log:
        history = None
        if self.history_rows:
            column = jnp.full(self.history_rows, jnp.nan, dtype)
            history = Progress(*(column for _ in _COLUMNS))
        return Log(history, stopped=jnp.array(False))

    def report(
        self,
        log: Log,
        task: Task,
        step: Count,
        progress: Progress,
        stage: Count | None,
        is_new: Flag,
    ) -> Log:
        """Tell of one step, if it `is_new`. In lock-step, a member that has ended is not."""
        progress = dataclasses.replace(
            progress,
            objective=self.sense * progress.objective / task.scale.cost,
            gap=self.gap_share * progress.gap / task.scale.cost,
        )
        history, stopped = log
        if history is not None:
            longer = jax.tree.map(
                lambda rows, new: rows.at[step].set(new), history, progress
            )
            history = choose(is_new, longer, history)
        # The loop waits for each answer, which keeps the rows in order.
        if self.verbose:
            stopped |= _ask_host(_print_row, is_new, step, progress, stage)
        if self.callback is not None:
            stopped |= _ask_host(self.callback, is_new, step, progress)
        return Log(history, stopped)


def _print_row(step: int, progress: Progress, stage: int | None) -> None:
    header = f"step {_COLUMNS[0]:>16}"
    row = f"{step:4d} {progress.objective:16.8e}"
    for name, value in zip(_COLUMNS[1:], jax.tree.leaves(progress)[1:], strict=True):
        header += f"{name:>11}"
        row += f"{value:11.2e}"
    if stage is not None:
        header += "  stage"
        row += f"  {Stage(stage).name.lower()}"
    print(f"{header}\n{row}" if step == 0 else row, flush=True)


def _ask_host(
    function: Callable[..., bool | None], is_wanted: Flag, *arguments: PyTree
) -> Flag:
    """Whether the function, called with Python's numbers for the scalars, returns true."""
    scalars, structure = jax.tree.flatten(arguments)

    def ask(is_wanted: np.ndarray, *scalars: np.ndarray) -> bool:
        if not is_wanted:
            return False
        return bool(function(*structure.unflatten(v.item() for v in scalars)))

    return on_host(ask, (), np.int32, jnp.asarray(is_wanted, np.int32), *scalars) > 0
