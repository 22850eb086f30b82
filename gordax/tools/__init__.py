"""Questions that a solver answers besides an optimum."""

__all__ = []
