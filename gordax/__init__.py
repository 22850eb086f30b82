"""A differentiable interior-point solver for convex optimisation, in JAX."""

from importlib import import_module as _import_module
from sys import modules as _modules

from . import cones, sets
from .batch import solve_batch
from .cones import *  # noqa: F403
from .diagnose import diagnose
from .domain import DomainDriven, DomainProblem, Sum, SumProblem
from .io import FormatError, read, write
from .linalg.ldl import SparseLDL
from .linalg.supernodal import SupernodalLDL
from .minimize import minimize
from .model.guess import Guess
from .model.problem import Names, Problem
from .model.solution import Progress, Solution, SolveError, Stats, Status, status_name
from .modelling.constraints import at_most, between, equal, inside, psd
from .modelling.formulation import formulate
from .modelling.result import Result
from .presolve.layout import Point
from .solve import solve
from .solvers.asymmetric import AsymmetricPath, PotentialReduction, QuadraticPotential
from .solvers.barrier import BarrierMethod
from .solvers.base import Outcome, Solver, State, Task
from .solvers.gordan import GordanNewton, GordanPath
from .solvers.method import Method, Step
from .solvers.predictor_corrector import PredictorCorrector
from .tools import Alternative, alternative, analytic_center, minimize_over
from .value import optimal_value

__all__ = ["Guess", "Names", "Problem", "optimal_value", "solve", "solve_batch"]
__all__ += ["Progress", "Solution", "SolveError", "Stats", "Status", "status_name"]
__all__ += ["Result", "formulate", "minimize"]
__all__ += ["at_most", "between", "equal", "inside", "psd"]
__all__ += ["DomainDriven", "DomainProblem", "Sum", "SumProblem", "sets"]
__all__ += ["BarrierMethod", "GordanNewton", "GordanPath", "PredictorCorrector"]
__all__ += ["AsymmetricPath", "PotentialReduction", "QuadraticPotential"]
__all__ += ["Method", "Outcome", "Point", "Solver", "State", "Step", "Task"]
__all__ += ["SparseLDL", "SupernodalLDL"]
__all__ += ["Alternative", "alternative", "analytic_center", "minimize_over"]
__all__ += ["FormatError", "diagnose", "read", "write"]
__all__ += cones.__all__


def _keep_module_paths() -> None:
    """Let the paths of earlier releases, and so their pickles, find these modules."""
    paths = {name: f"model.{name}" for name in ("problem", "solution", "guess")}
    paths |= {name: f"presolve.{name}" for name in ("program", "layout")}
    paths |= {f"linear.{name}": f"linalg.{name}" for name in ("ldl", "supernodal")}
    paths |= {"linear.supernodal.solver": "linalg.supernodal.solver", "linear": "kkt"}
    paths |= dict(matrices="linalg.matrices", precision="backend.precision")
    paths |= {"matrices.stored": "linalg.matrices.stored"}
    for old, new in paths.items():
        module = _modules[f"{__name__}.{old}"] = _import_module(f"{__name__}.{new}")
        if "." not in old:
            globals()[old] = module


_keep_module_paths()


def __getattr__(name: str) -> object:
    """Import the layers, and the modules with optional dependencies, on first use."""
    if name in ("nn", "plot", "cvxpy"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
