"""What the layers share."""

import abc
from typing import Unpack, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .. import Problem, Solution, solve
from .options import CallOptions, FixedOptions


class Layer(eqx.Module):
    """A map from inputs to a problem, and so to its solution.

    The options are static, so that no optimiser moves them and no file holds them.
    """

    options: FixedOptions = eqx.field(static=True)

    @abc.abstractmethod
    def problem(self, *inputs: PyTree) -> Problem:
        """The problem that the layer solves for these inputs."""

    def solve(self, *inputs: PyTree, **options: Unpack[CallOptions]) -> Solution:
        """The whole solution, with its duals and its status.

        `options` are arguments of `gordax.solve`, and override those of the layer.
        """
        return solve(self.problem(*inputs), **self._overridden(options))

    def __call__(
        self,
        *inputs: PyTree,
        key: PRNGKeyArray | None = None,
        **options: Unpack[CallOptions],
    ) -> Float[Array, " size"]:
        """The solution's `x`.

        Args:
            inputs: One example.
            key: Ignored; it lets the layer stand in an `equinox.nn.Sequential`.
            options: Arguments of `gordax.solve`, which override those of the layer.
                `gap` may be traced, so a schedule for it compiles once.
        """
        return self.solve(*inputs, **options).x

    def _overridden(self, options: CallOptions) -> CallOptions:
        """The layer's options, with those of a call in their place."""
        # `fixed_options` has checked the names.
        return cast(CallOptions, {**dict(self.options), **options})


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
