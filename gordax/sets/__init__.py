"""Convex sets that are not cones, for `DomainProblem`. Every cone is a set too."""

from ..cones.convex import ConvexSet
from .custom import BarrierSet
from .quadratic import GramEpigraph, QuadraticEpigraph
from .quantum_entropy import QuantumEntropyEpigraph
from .scalar import (
    EntropyEpigraph,
    ExpEpigraph,
    NegativeLogEpigraph,
    NegativePowerEpigraph,
    PowerEpigraph,
    ReciprocalEpigraph,
    ScalarEpigraph,
)

__all__ = [
    "BarrierSet",
    "ConvexSet",
    "EntropyEpigraph",
    "ExpEpigraph",
    "GramEpigraph",
    "NegativeLogEpigraph",
    "NegativePowerEpigraph",
    "PowerEpigraph",
    "QuadraticEpigraph",
    "QuantumEntropyEpigraph",
    "ReciprocalEpigraph",
    "ScalarEpigraph",
]
