"""The primal path-following method."""

from .solver import BarrierMethod
