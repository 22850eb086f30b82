"""The arithmetic of a plan. A front's pivots have one sign, so each is Cholesky's."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import inverse_factor
from ...trees import Scalar, each
from ..definite import Vector
from ..matrices import take
from .plan import Batch, Plan


class Panel(NamedTuple):
    """For a front `σ[LLᵀ, B]`, its `L⁻¹` and `L⁻¹B`."""

    inverse: Float[Array, "count size *size"]
    rows: Float[Array, "count size reach"]


@functools.partial(jax.jit, static_argnums=0)
def factor(plan: Plan, values: Float[Array, " entries"], share: Scalar) -> list[Panel]:
    """Each update moves a later pivot away from zero by this `share` of itself."""
    dtype = values.dtype
    panels = []
    pool = plan.assembly.add(jnp.append(values, np.array([1, -1], dtype)))
    for batch in plan.batches:
        (count, size) = batch.block[:2]
        reach = batch.borders.shape[1]
        ends = np.cumsum([math.prod(batch.block), count * size * reach])
        block, rows, pool = jnp.split(pool, ends)
        block = block.reshape(batch.block)
        rows = rows.reshape(count, size, reach)
        block = _signed(batch, block)
        rows = _signed(batch, rows)
        panel, square = each(_eliminated, count, block, rows)
        panels.append(panel)
        if reach:
            tilt = (batch.signs * batch.border_signs)[:, None].astype(dtype)
            tilt = jnp.where(jnp.eye(reach, dtype=bool)[None], share * tilt, 0)
            pool = batch.updates.add(_signed(batch, square * (tilt - 1)).ravel(), pool)
    return panels


@functools.partial(jax.jit, static_argnums=0)
def solve(plan: Plan, panels: list[Panel], rhs: Vector) -> Vector:
    rest = take(jnp.pad(rhs, (0, 1)), plan.nodes)
    halves = []
    for batch, panel in zip(plan.batches, panels, strict=True):
        own, rest = jnp.split(rest, [math.prod(batch.block[:2])])
        own = own.reshape(batch.block[:2])
        half, pushes = each(_forward, len(batch.signs), panel, own)
        halves.append(_signed(batch, half))
        if pushes.size:
            rest = batch.pushes.add(pushes.ravel(), rest)
    for batch, panel, half in [*zip(plan.batches, panels, halves, strict=True)][::-1]:
        own = each(_backward, len(half), panel, half, take(rest, batch.borders))
        rest = jnp.append(own, rest) if rest.size else own.ravel()
    return take(rest, plan.places)


def _eliminated(block: Array, rows: Array) -> tuple[Panel, Array]:
    if block.ndim == 1:
        inverse = lax.rsqrt(block)
        rows = inverse[:, None] * rows
    else:
        inverse = inverse_factor(block)
        rows = inverse @ rows
    return Panel(inverse, rows), rows.T * rows if len(rows) == 1 else rows.T @ rows


def _forward(panel: Panel, own: Array) -> tuple[Array, Array]:
    inverse, rows = panel
    half = inverse * own if inverse.ndim == 1 else inverse @ own
    return half, -(half * rows[0] if len(rows) == 1 else half @ rows)


def _backward(panel: Panel, half: Array, border: Array) -> Array:
    inverse, rows = panel
    if rows.size:
        half -= jnp.sum(rows[0] * border) if len(rows) == 1 else rows @ border
    return inverse * half if inverse.ndim == 1 else half @ inverse


def _signed(batch: Batch, array: Array) -> Array:
    signs = batch.signs.reshape(-1, *[1] * (array.ndim - 1))
    if (signs == signs[0]).all():
        return array if signs.flat[0] > 0 else -array
    return array * signs.astype(array.dtype)
