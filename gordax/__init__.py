"""A differentiable interior-point solver for convex optimisation, in JAX."""

from .batch import solve_batch as solve_batch
from .cones import PSD as PSD
from .cones import Cone as Cone
from .cones import Exponential as Exponential
from .cones import Nonnegative as Nonnegative
from .cones import Power as Power
from .cones import SecondOrder as SecondOrder
from .cones import smat as smat
from .cones import svec as svec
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
from .solvers import PredictorCorrector as PredictorCorrector
