"""Interior-point methods: one driver, and a file or a package for each method."""

from .asymmetric import AsymmetricPath as AsymmetricPath
from .asymmetric import PotentialReduction as PotentialReduction
from .asymmetric import QuadraticPotential as QuadraticPotential
from .barrier import BarrierMethod as BarrierMethod
from .base import Solver as Solver
from .gordan import GordanNewton as GordanNewton
from .gordan import GordanPath as GordanPath
from .predictor_corrector import PredictorCorrector as PredictorCorrector

__all__ = [
    "AsymmetricPath",
    "BarrierMethod",
    "GordanNewton",
    "GordanPath",
    "PotentialReduction",
    "PredictorCorrector",
    "QuadraticPotential",
]
