"""Newton systems, and the choice between them."""

import lineax as lx

from ..program import Program
from .dense import DenseSystem
from .standard import StandardSystem
from .system import Factored as Factored
from .system import NewtonSystem as NewtonSystem


def newton_system(
    program: Program, solver: lx.AbstractLinearSolver | None
) -> NewtonSystem:
    """The system that suits the program's structure, factored by `solver`."""
    solver = lx.Cholesky() if solver is None else solver
    if program.standard and program.P is None and not program.bounds:
        return StandardSystem(program, solver)
    return DenseSystem(program, solver)
