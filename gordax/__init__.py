"""A differentiable interior-point solver for convex optimisation, in JAX."""

import importlib

from .batch import solve_batch as solve_batch
from .cones import *  # noqa: F403
from .domain import *  # noqa: F403
from .guess import Guess as Guess
from .io import FormatError as FormatError
from .io import read as read
from .io import write as write
from .linear import SparseLDL as SparseLDL
from .problem import Names as Names
from .problem import Problem as Problem
from .solution import Progress as Progress
from .solution import Solution as Solution
from .solution import SolveError as SolveError
from .solution import Status as Status
from .solution import status_name as status_name
from .solve import solve as solve
from .solvers import *  # noqa: F403
from .solvers import Solver as Solver
from .tools import *  # noqa: F403


def __getattr__(name: str) -> object:
    """Import the layers, and the modules with optional dependencies, on first use."""
    if name in ("nn", "plot", "cvxpy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
