"""A pickle names each class by its module, and saved solutions look for these here."""

from .model.solution import Progress, Solution, Status

__all__ = ["Progress", "Solution", "Status"]
