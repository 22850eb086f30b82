"""A differentiable interior-point solver for convex optimisation, in JAX."""

from importlib import import_module as _import_module
from sys import modules as _modules

from . import sets
from .batch import solve_batch
from .cones import (
    PSD,
    AsymmetricExponential,
    AsymmetricPower,
    BarrierCone,
    Cone,
    Dual,
    Exponential,
    GeneralisedPower,
    GeometricMean,
    HermitianPSD,
    Hyperbolic,
    InfinityNorm,
    LogDeterminant,
    Nonnegative,
    Power,
    QuantumEntropy,
    QuantumRelativeEntropy,
    RelativeEntropy,
    RotatedSecondOrder,
    SecondOrder,
    SpectralNorm,
    check_cone,
    hmat,
    hvec,
    logm,
    smat,
    svec,
)
from .diagnose import diagnose
from .domain import DomainDriven, DomainProblem, Sum, SumProblem
from .io import FormatError, read, write
from .linalg.ldl import SparseLDL
from .linalg.supernodal import SupernodalLDL
from .minimize import minimize
from .model.function.constraints import at_most, between, equal, inside, psd
from .model.function.formulation import formulate
from .model.function.result import Result
from .model.guess import Guess
from .model.problem import Names, Problem
from .model.solution import Progress, Solution, SolveError, Stats, Status, status_name
from .solve import solve
from .solvers import (
    AsymmetricPath,
    BarrierMethod,
    GordanNewton,
    GordanPath,
    Method,
    Outcome,
    Point,
    PotentialReduction,
    PredictorCorrector,
    QuadraticPotential,
    Solver,
    State,
    Step,
    Task,
)
from .tools import Alternative, alternative, analytic_center, minimize_over
from .value import optimal_value

__all__ = [
    "Alternative",
    "AsymmetricExponential",
    "AsymmetricPath",
    "AsymmetricPower",
    "BarrierCone",
    "BarrierMethod",
    "Cone",
    "DomainDriven",
    "DomainProblem",
    "Dual",
    "Exponential",
    "FormatError",
    "GeneralisedPower",
    "GeometricMean",
    "GordanNewton",
    "GordanPath",
    "Guess",
    "HermitianPSD",
    "Hyperbolic",
    "InfinityNorm",
    "LogDeterminant",
    "Method",
    "Names",
    "Nonnegative",
    "Outcome",
    "PSD",
    "Point",
    "PotentialReduction",
    "Power",
    "PredictorCorrector",
    "Problem",
    "Progress",
    "QuadraticPotential",
    "QuantumEntropy",
    "QuantumRelativeEntropy",
    "RelativeEntropy",
    "Result",
    "RotatedSecondOrder",
    "SecondOrder",
    "Solution",
    "SolveError",
    "Solver",
    "SparseLDL",
    "SpectralNorm",
    "State",
    "Stats",
    "Status",
    "Step",
    "Sum",
    "SumProblem",
    "SupernodalLDL",
    "Task",
    "alternative",
    "analytic_center",
    "at_most",
    "between",
    "check_cone",
    "diagnose",
    "equal",
    "formulate",
    "hmat",
    "hvec",
    "inside",
    "logm",
    "minimize",
    "minimize_over",
    "optimal_value",
    "psd",
    "read",
    "sets",
    "smat",
    "solve",
    "solve_batch",
    "status_name",
    "svec",
    "write",
]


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
