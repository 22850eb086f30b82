"""Questions that a solver answers besides an optimum."""

from .alternatives import Alternative as Alternative
from .alternatives import alternative as alternative
from .bounded_set import analytic_center as analytic_center
from .bounded_set import minimize_over as minimize_over

__all__ = ["Alternative", "alternative", "analytic_center", "minimize_over"]
