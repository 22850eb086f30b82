"""The one form that solvers see: its layout, fixed variables, scaling and sizes."""

from .fixed import FixedVariables, substitute_fixed
from .layout import Equations, Point, Residual, joined
from .patterns import from_indices, from_zeros
from .program import Program, lower
from .scaling import Scale, equilibrate
from .sizes import DataNorms, Measures, ProximalWeights, moderated
