"""The methods of Nesterov (2008), whose primal and dual barriers need not be conjugate."""

from .feasible import PotentialReduction as PotentialReduction
from .path import AsymmetricPath as AsymmetricPath
from .quadratic import QuadraticPotential as QuadraticPotential
