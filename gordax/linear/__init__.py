"""Newton systems, and the choice between them."""

from .choice import newton_system as newton_system
from .ldl import SparseLDL as SparseLDL
from .proximal import factor_at as factor_at
from .proximal import factor_within as factor_within
from .supernodal import SupernodalLDL as SupernodalLDL
from .system import Factored as Factored
from .system import NewtonSystem as NewtonSystem
