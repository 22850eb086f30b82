"""What the layers share: the options of their solves."""

import abc
import inspect
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import Problem, Solution, solve
from ..unstable import Tracer

_OPTIONS = tuple(inspect.signature(solve).parameters)[1:]


class Layer(eqx.Module):
    """A map from inputs to a problem, and so to its solution.

    The options are static, so that no optimiser moves them and no file holds them.
    """

    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @abc.abstractmethod
    def problem(self, *inputs: Any) -> Problem:
        """The problem that the layer solves for these inputs."""

    def solve(self, *inputs: Any, **options: Any) -> Solution:
        """The whole solution, with its duals and its status.

        `options` are arguments of `gordax.solve`, and override those of the layer.
        """
        return solve(self.problem(*inputs), **dict(self.options) | options)

    def __call__(
        self, *inputs: Any, key: PRNGKeyArray | None = None, **options: Any
    ) -> Float[Array, " size"]:
        """The solution's `x`.

        Args:
            inputs: One example.
            key: Ignored; it lets the layer stand in an `equinox.nn.Sequential`.
            options: Arguments of `gordax.solve`, which override those of the layer.
                `gap` may be traced, so a schedule for it compiles once.
        """
        return self.solve(*inputs, **options).x


def fixed_options(**options: Any) -> tuple[tuple[str, Any], ...]:
    """Check a layer's options, and make them hashable."""
    for name, value in options.items():
        if name not in _OPTIONS:
            raise ValueError(f"{name} is not one of the options {', '.join(_OPTIONS)}.")
        traced = isinstance(value, Tracer)
        if traced or (value is not None and (name == "init" or np.ndim(value) != 0)):
            raise ValueError(
                f"A layer keeps only constant options. Pass this {name} with each call."
            )
        if eqx.is_array(value):
            options[name] = np.asarray(value).item()
    if callable(gap := options["gap"]):
        raise ValueError(
            "Pass a schedule with each call: layer(x, gap=schedule(step))."
        )
    if gap is not None and not 0 < gap < np.inf:
        raise ValueError(f"gap must be positive and finite, but is {gap}.")
    return tuple(sorted(options.items()))


def checked_input(x: Float[ArrayLike, " size"], size: int) -> Float[Array, " size"]:
    """One example as a vector of floats, in single precision at least."""
    x = jnp.asarray(x)
    if x.shape != (size,):
        raise ValueError(
            f"The layer takes shape ({size},), but the input has shape {x.shape}. "
            "For a batch use jax.vmap(layer)."
        )
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(float)
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))
