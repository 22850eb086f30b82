"""What users write and get: a problem, a guess, a solution, and the errors about them."""

from .arrays import DenseLike, MatrixLike, as_arrays, as_dense_arrays
from .failures import raise_on_failure
from .guess import Guess, GuessLike, checked_guess
from .problem import INFINITY, RANKS, Problem
from .solution import Progress, Solution, SolveError
from .status import STATUS_NAMES, Status, status_name, status_of
