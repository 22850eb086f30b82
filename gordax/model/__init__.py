"""What users write and get: a problem, a guess, a solution, and the errors about them."""

from .failures import raise_on_failure
from .guess import Guess, checked_guess
from .problem import INFINITY, RANKS, Problem, as_arrays
from .solution import Progress, Solution, SolveError, Status, status_name, status_of
