"""Centrality correctors, for the orthant (Gondzio, 1996).

A step is cut short by a few products `sᵢzᵢ` that fall much faster than the others. A
corrector looks some way past the end of the step, and moves only those back towards their
mean.
"""

import jax.numpy as jnp

from ... import tuning
from ...trees import advance, choose
from .embedding import Direction, Embedding
from .lengths import with_step_length
from .target import Aim


def recentred(embedding: Embedding, last: Direction, aim: Aim) -> Direction:
    """The corrected direction if it can go further, and otherwise the `last`."""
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
    new = with_step_length(embedding, new, aim.fraction, is_predictor=False)
    # A centring step must stay Newton's.
    is_better = (new.length > last.length) & jnp.logical_not(
        embedding.target.is_centring
    )
    return choose(is_better, new, last)
