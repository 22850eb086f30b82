"""Interior-point methods: one driver, and a package for each method."""

from ..derivative.central import central_conditions
from ..presolve.layout import Point
from .asymmetric import AsymmetricPath, PotentialReduction, QuadraticPotential
from .barrier import BarrierMethod
from .base import Code, Conditions, Outcome, Solver, State, Task
from .domain_driven import DomainDriven
from .gordan import GordanNewton, GordanPath
from .method import Method, Step
from .predictor_corrector import PredictorCorrector

__all__ = ["Code", "Conditions", "Outcome", "Point", "Solver", "State", "Task"]
__all__ += ["Method", "Step", "PredictorCorrector", "central_conditions"]
__all__ += ["BarrierMethod", "DomainDriven", "GordanNewton", "GordanPath"]
__all__ += ["AsymmetricPath", "PotentialReduction", "QuadraticPotential"]
