"""Step lengths, judged by the proximity to the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...presolve.program import Program
from ...trees import Count, Flag, Scalar, advance, choose, times, while_loop
from .directions import Direction, Iterate, moved

NEAR = 1.25
"""Below this proximity, the next step is a predictor. It is the paper's `δ₁`."""
FAR = 1.75
"""A predictor stays below this one, the paper's `δ₂`."""
_NOISE = 0.05
"""A corrector may end anywhere below this, since rounding may hide its gain."""
_MAX_TRIALS = 24


class _Search(NamedTuple):
    best: Iterate
    length: Scalar
    """That of `best`: zero until a trial is accepted."""
    trial: Scalar
    refused: Scalar
    going: Flag | bool
    trials: Count | int


def search(
    program: Program,
    at: Iterate,
    direction: Direction,
    onward: Direction,
    longest: Scalar,
    predicts: Array,
) -> tuple[Iterate, Scalar]:
    """The next iterate and the step to it, which is zero if there is none.

    A step of length `a` moves `min(a, 1)` along `direction` and `a` along `onward`, so a long
    predictor also corrects the point that it starts from. A predictor bisects for the
    longest step that stays within `FAR`. A corrector backtracks for as long as the
    proximity falls.
    """

    def attempt(state: _Search) -> _Search:
        step = times(jnp.minimum(state.trial, 1), direction)
        new = moved(program, at, advance(step, state.trial, onward))
        bar = jnp.where(predicts, FAR, jnp.maximum(state.best.proximity, _NOISE))
        accepted = new.proximity < bar
        length = jnp.where(accepted, state.trial, state.length)
        refused = jnp.where(accepted, state.refused, state.trial)
        between = jnp.where(length > 0, jnp.sqrt(length * refused), refused / 5)
        settled = jnp.where(accepted, new.proximity < 0.1, length > 0)
        done = jnp.where(predicts, refused < 1.03 * length, settled)
        best = choose(accepted, new, state.best)
        trial = jnp.where(predicts, between, 0.7 * state.trial)
        going = ~done & (state.trials < _MAX_TRIALS)
        return _Search(best, length, trial, refused, going, state.trials + 1)

    start = _Search(at, 0 * longest, longest, longest, True, 0)
    end = while_loop(lambda state: state.going, attempt, start, longest)
    return end.best, end.length
