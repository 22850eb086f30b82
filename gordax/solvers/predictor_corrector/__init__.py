"""The default method."""

from .solver import PredictorCorrector
