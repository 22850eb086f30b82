"""The default method. `solver.py` has one iteration, and `step.py` the step within it."""

from .solver import PredictorCorrector
