"""Questions that a solver answers besides an optimum."""

from .alternatives import Alternative, alternative
from .bounded_set import analytic_center, minimize_over

__all__ = ["Alternative", "alternative", "analytic_center", "minimize_over"]
