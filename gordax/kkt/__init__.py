"""Newton's equations for the KKT conditions, their regularisation, and the chooser."""

from ..linalg.ldl import SparseLDL as SparseLDL
from ..linalg.supernodal import SupernodalLDL as SupernodalLDL
from .choice import newton_system as newton_system
from .regularisation import factor_at as factor_at
from .regularisation import factor_within as factor_within
from .system import Factored as Factored
from .system import NewtonSystem as NewtonSystem
