"""The methods of Nesterov (2008), whose primal and dual barriers need not be conjugate."""

from .feasible import PotentialReduction
from .path import AsymmetricPath
from .quadratic import QuadraticPotential
