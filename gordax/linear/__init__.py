"""Newton systems, and the choice between them."""

from .choice import newton_system as newton_system
from .ldl import SparseLDL as SparseLDL
from .system import Factored as Factored
from .system import NewtonSystem as NewtonSystem
