"""Equinox layers that solve a convex problem.

As in `equinox.nn`, a layer takes one example, and `jax.vmap` makes it take a batch.
The only leaves of a layer are its weights.
"""

from .general import ProblemLayer as ProblemLayer
from .projection import Projection as Projection
from .quadratic import QuadraticLayer as QuadraticLayer

__all__ = ["ProblemLayer", "Projection", "QuadraticLayer"]
