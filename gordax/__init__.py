"""A differentiable interior-point solver for convex optimisation, in JAX."""

from .cones import PSD as PSD
from .cones import Cone as Cone
from .cones import Exponential as Exponential
from .cones import Nonnegative as Nonnegative
from .cones import Power as Power
from .cones import SecondOrder as SecondOrder
from .cones import smat as smat
from .cones import svec as svec
from .problem import Problem as Problem
