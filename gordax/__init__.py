"""A differentiable interior-point solver for convex optimisation, in JAX."""

from importlib import import_module as _import_module

from . import atoms, cones, sets
from .batch import solve_batch
from .cones import *  # noqa: F403
from .diagnose import diagnose
from .domain import DomainDriven, DomainProblem, Sum, SumProblem
from .io import FormatError, read, write
from .linalg.sparse import SparseLDL
from .linalg.supernodal import SupernodalLDL
from .minimize import maximize, minimize
from .model.guess import Guess
from .model.problem import Names, Problem
from .model.solution import Progress, Solution, SolveError, Stats
from .model.status import Status, status_name
from .modelling.constraints import at_least, at_most, between, equal, inside, psd
from .modelling.formulation import formulate
from .modelling.result import Result
from .modelling.variables import Hermitian, Symmetric
from .presolve import Outcome, Point, Task
from .solve import solve
from .solvers.asymmetric import AsymmetricPath, PotentialReduction, QuadraticPotential
from .solvers.barrier import BarrierMethod
from .solvers.base import Solver, State
from .solvers.gordan import GordanNewton, GordanPath
from .solvers.method import Method, Step
from .solvers.predictor_corrector import PredictorCorrector
from .tools import Alternative, alternative, analytic_center, minimize_over
from .value import optimal_value

__all__ = [
    # Problems and solutions
    "Guess",
    "Names",
    "Problem",
    "Progress",
    "Solution",
    "SolveError",
    "Stats",
    "Status",
    "diagnose",
    "optimal_value",
    "solve",
    "solve_batch",
    "status_name",
    # Models
    "Hermitian",
    "Result",
    "Symmetric",
    "at_least",
    "at_most",
    "atoms",
    "between",
    "equal",
    "formulate",
    "inside",
    "maximize",
    "minimize",
    "psd",
    # Domain-Driven problems
    "DomainProblem",
    "Sum",
    "SumProblem",
    "sets",
    # Solvers
    "AsymmetricPath",
    "BarrierMethod",
    "DomainDriven",
    "GordanNewton",
    "GordanPath",
    "PotentialReduction",
    "PredictorCorrector",
    "QuadraticPotential",
    "SparseLDL",
    "SupernodalLDL",
    # Solvers of your own
    "Method",
    "Outcome",
    "Point",
    "Solver",
    "State",
    "Step",
    "Task",
    # Tools
    "Alternative",
    "alternative",
    "analytic_center",
    "minimize_over",
    # Files
    "FormatError",
    "read",
    "write",
]
__all__ += cones.__all__


def __getattr__(name: str) -> object:
    """Import the layers, and the modules with optional dependencies, on first use."""
    if name in ("nn", "plot", "cvxpy"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
