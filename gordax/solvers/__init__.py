"""Interior-point methods: one loop, one termination test, and a package for each method."""

from ..derivative import Conditions
from ..presolve import Code, Outcome, Point, Task
from .asymmetric import AsymmetricPath, PotentialReduction, QuadraticPotential
from .barrier import BarrierMethod
from .base import Solver, State
from .domain_driven import DomainDriven
from .gordan import GordanNewton, GordanPath
from .iteration import iterate
from .method import Method, Step
from .predictor_corrector import PredictorCorrector
