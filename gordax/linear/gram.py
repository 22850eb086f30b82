"""The product `GᵀHG`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cones.product import ProductMetric
from ..matrices import to_dense
from ..program import Program


class Gram(eqx.Module):
    """Forms `GᵀHG` as `(WG)ᵀ(WG)`, with the bounds on its diagonal."""

    program: Program
    Gt: Float[Array, "n m"]

    def __init__(self, program: Program):
        self.program, self.Gt = program, to_dense(program.G).T

    def form(self, metric: ProductMetric) -> Float[Array, "n n"]:
        program, skip = self.program, self.program.bound_rows
        root = metric.without(skip).root
        half = jax.vmap(lambda g: root(jnp.where(program.live[skip:], g, 0)))(self.Gt)
        matrix = half @ half.T
        if not program.bounds:
            return matrix
        return matrix + jnp.diag(bound_weights(program, metric))


def bound_weights(program: Program, metric: ProductMetric) -> Float[Array, " n"]:
    """The diagonal that the bounds add to `GᵀHG`."""
    weights = program.by_bound(metric.mv(jnp.ones_like(program.h)))
    return sum((part for _, part in weights), start=jnp.zeros_like(program.c))
