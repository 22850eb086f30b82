"""Equinox layers that solve a convex problem, and losses to train a cost with.

As in `equinox.nn`, a layer takes one example, and `jax.vmap` makes it take a batch.
The only leaves of a layer are its weights.
"""

from .general import ProblemLayer
from .losses import fenchel_young_loss, spo_plus_loss
from .projection import Projection
from .quadratic import QuadraticLayer

__all__ = [
    "ProblemLayer",
    "Projection",
    "QuadraticLayer",
    "fenchel_young_loss",
    "spo_plus_loss",
]
