"""A layer from any function that builds a problem."""

from collections.abc import Callable
from typing import Unpack

from jaxtyping import PyTree

from .. import Problem
from .base import Layer
from .options import SolveOptions, fixed_options


class ProblemLayer(Layer):
    """The layer `inputs ↦ solve(build(*inputs)).x`.

    Args:
        build: Makes a `Problem` from the layer's inputs. The arrays of an Equinox
            module or an `equinox.Partial` are the layer's weights.
        gap: The duality gap of the output. A larger one is smoother, and `None` solves
            to tolerance, where the derivative of a linear program is zero.
        options: Other arguments of `gordax.solve`, such as `solver` and `throw`.
    """

    build: Callable[..., Problem]

    def __init__(
        self,
        build: Callable[..., Problem],
        *,
        gap: float | None = None,
        **options: Unpack[SolveOptions],
    ):
        if not callable(build):
            raise ValueError(
                f"build must be a function that returns a Problem, but is {type(build)}."
            )
        self.build = build
        self.options = fixed_options(gap, options)

    def problem(self, *inputs: PyTree) -> Problem:
        return self.build(*inputs)
