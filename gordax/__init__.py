"""A differentiable interior-point solver for convex optimisation, in JAX."""

from .batch import solve_batch as solve_batch
from .cones import *  # noqa: F403
from .domain import *  # noqa: F403
from .guess import Guess as Guess
from .io import FormatError as FormatError
from .io import read as read
from .io import write as write
from .problem import Names as Names
from .problem import Problem as Problem
from .solution import Progress as Progress
from .solution import Solution as Solution
from .solution import SolveError as SolveError
from .solution import Status as Status
from .solve import solve as solve
from .solvers import *  # noqa: F403
from .tools import *  # noqa: F403
