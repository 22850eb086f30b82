"""Newton's equations for the KKT conditions, their regularisation, and the chooser."""

from ..linalg.sparse import SparseLDL
from ..linalg.supernodal import SupernodalLDL
from .choice import newton_system
from .regularisation import factor_at, factor_within
from .system import Factored, NewtonSystem
