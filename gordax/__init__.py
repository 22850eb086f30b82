"""A differentiable interior-point solver for convex optimisation, in JAX."""

from importlib import import_module as _import_module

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
from .guess import Guess
from .io import FormatError, read, write
from .linear import SparseLDL, SupernodalLDL
from .model import Result, at_most, between, equal, formulate, inside, minimize, psd
from .problem import Names, Problem
from .solution import Progress, Solution, SolveError, Stats, Status, status_name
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


def __getattr__(name: str) -> object:
    """Import the layers, and the modules with optional dependencies, on first use."""
    if name in ("nn", "plot", "cvxpy"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
