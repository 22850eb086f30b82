"""Step lengths, judged by the proximity to the path.

A predictor and a corrector share one loop, so that its trial point is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...loops import while_loop
from ...presolve import Program
from ...shapes import Count, Flag, Scalar
from ...trees import advance, choose, times, zeros_like
from .path import Direction, Iterate, moved

DELTA_1 = 1.25
"""Below this proximity, the next step is a predictor: Karimi and Tunçel (2018), section 3."""
DELTA_2 = 1.75
"""A predictor stays below this one."""
_PREDICTOR_BACKTRACK = 5
"""Until a predictor has a length that is accepted, each trial is this many times shorter."""
_PREDICTOR_BRACKET = 1.03
"""Its bisection ends once a refused length is within this factor of an accepted one."""
_CORRECTOR_BACKTRACK = 0.7
"""Each trial of a corrector is this share of the last."""
_CORRECTOR_GOAL = 0.1
"""Its search ends as soon as the proximity is below this."""
_PROXIMITY_NOISE = 0.05
"""A corrector may end anywhere below this, since rounding may hide its gain."""
_MAX_TRIALS = 24


class _Search(NamedTuple):
    best: Iterate
    length: Scalar
    """That of `best`: zero until a trial is accepted."""
    trial: Scalar
    refused: Scalar
    """The shortest length that was refused."""
    is_going: Flag | bool
    trials: Count | int


def search(
    program: Program,
    iterate: Iterate,
    predictor: Direction,
    corrector: Direction,
    is_predictor: Flag,
    longest_predictor: Scalar,
) -> tuple[Iterate, Scalar]:
    """The next iterate and the step to it, which is zero if there is none.

    A predictor of length `a` also moves `min(a, 1)` along the corrector, so a long one
    corrects the point that it starts from.
    """
    predictor = choose(is_predictor, predictor, zeros_like(predictor))
    longest = jnp.where(is_predictor, longest_predictor, 1)

    def attempt(state: _Search) -> _Search:
        correction = times(jnp.minimum(state.trial, 1), corrector)
        new = moved(program, iterate, advance(correction, state.trial, predictor))
        to_beat = jnp.maximum(state.best.proximity, _PROXIMITY_NOISE)
        is_accepted = new.proximity < jnp.where(is_predictor, DELTA_2, to_beat)
        state = state._replace(
            best=choose(is_accepted, new, state.best),
            length=jnp.where(is_accepted, state.trial, state.length),
            refused=jnp.where(is_accepted, state.refused, state.trial),
        )
        trial, is_done = choose(
            is_predictor, _bisect(state), _backtrack(state, new, is_accepted)
        )
        is_going = ~is_done & (state.trials < _MAX_TRIALS)
        return state._replace(trial=trial, is_going=is_going, trials=state.trials + 1)

    start = _Search(
        best=iterate,
        length=jnp.zeros_like(longest),
        trial=longest,
        refused=longest,
        is_going=True,
        trials=0,
    )
    end = while_loop(lambda state: state.is_going, attempt, start, longest)
    return end.best, end.length


def _bisect(state: _Search) -> tuple[Scalar, Flag]:
    """A predictor's next trial, and whether it has found the longest within `δ₂`."""
    middle = jnp.sqrt(state.length * state.refused)
    trial = jnp.where(state.length > 0, middle, state.refused / _PREDICTOR_BACKTRACK)
    return trial, state.refused < _PREDICTOR_BRACKET * state.length


def _backtrack(state: _Search, new: Iterate, is_accepted: Flag) -> tuple[Scalar, Flag]:
    """A corrector's next trial, and whether the proximity is small or has stopped falling."""
    is_done = jnp.where(is_accepted, new.proximity < _CORRECTOR_GOAL, state.length > 0)
    return _CORRECTOR_BACKTRACK * state.trial, is_done
