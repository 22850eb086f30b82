"""From the user's problem to the one form that solvers see, and back to a solution."""

from .criteria import Criteria
from .fixed import FixedVariables, substitute_fixed
from .layout import Equations, Point, Residual, joined
from .lowering import lower
from .outcome import Code, Outcome, Run
from .patterns import from_indices, from_zeros, structure_of
from .postsolve import postsolve
from .program import Program
from .reduction import Analysis, presolve, presolve_again
from .scaling import Scale, equilibrate
from .settings import Settings
from .sizes import DataNorms, Measures, ProximalWeights, moderated
from .task import Task, final_mu
