"""The gap of a Domain-Driven problem, beside that of its conic hull."""

from ..model.problem import Problem
from ..presolve.program import lower
from ..sets.hull import Hull, set_degree
from ..trees import Scalar


def gap_share(problem: Problem) -> Scalar | None:
    """`θ/ν`: at one central point, the sets' gap `μθ` over the hulls' gap `μν`.

    It is `None` for a problem with no hull.
    """
    stacks = problem.cones.stacks
    if not any(isinstance(stack.cone(stack.parameters), Hull) for stack in stacks):
        return None
    program = lower(problem)
    return set_degree(program.cones, program.degree) / program.degree
