"""Centrality correctors, for the orthant (Gondzio, 1996).

A step is cut short by a few products `sᵢzᵢ` that fall much faster than the others. A
corrector looks some way past the end of the step, and moves only those back towards their
mean.
"""

import jax.numpy as jnp

from ... import tuning
from ...loops import while_loop
from ...shapes import Count, Flag
from ...trees import advance, choose
from .embedding import Direction, Embedding
from .lengths import with_step_length
from .target import Aim


def recentred(embedding: Embedding, first: Direction, aim: Aim, most: int) -> Direction:
    """Correct at `most` so often, for as long as the step is short and grows."""

    def is_short(direction: Direction) -> Flag:
        return direction.length < tuning.LONG_STEP

    def correct(state: tuple[Direction, Count]) -> tuple[Direction, Count]:
        last, left = state
        new = _corrected(embedding, last, aim)
        has_grown = new.length > last.length
        return choose(has_grown, new, last), jnp.where(
            has_grown & is_short(new), left - 1, 0
        )

    # A centring step must stay Newton's.
    is_wanted = is_short(first) & jnp.logical_not(embedding.target.is_centring)
    start = first, jnp.where(is_wanted, jnp.int32(most), 0)
    longest, _ = while_loop(lambda state: state[1] > 0, correct, start, first.length)
    return longest


def _corrected(embedding: Embedding, last: Direction, aim: Aim) -> Direction:
    program = embedding.factored.program
    iterate = embedding.iterate
    length = jnp.minimum(tuning.LOOK_AHEAD_FACTOR * last.length + tuning.LOOK_AHEAD, 1)
    beyond = advance(iterate.point, length, advance(last.d, last.dtau, iterate.point))
    products = beyond.s * beyond.z
    mean = (1 - length) * iterate.mu + length * aim.mu
    most = tuning.PRODUCT_SPREAD * mean
    change = jnp.clip(products, mean / tuning.PRODUCT_SPREAD, most) - products
    change = program.masked(jnp.maximum(change, -most) / (length * iterate.point.s))

    z_goal, kappa_goal = embedding.goals_of(last, aim.residual_share)
    new = embedding.direction(z_goal + change, kappa_goal, aim.residual_share, last)
    return with_step_length(embedding, new, aim.fraction, is_predictor=False)
