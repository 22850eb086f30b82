"""Interior-point methods: one driver, and a file for each method."""

from .base import Solver as Solver
from .predictor_corrector import PredictorCorrector as PredictorCorrector

__all__ = ["PredictorCorrector"]
