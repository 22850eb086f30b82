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
from ...loops import each
from ...shapes import Scalar
from ..definite import Vector
from ..matrices import take
from .plan import Batch, Plan

_Pool = Float[Array, " pool"]
_Pivots = Float[Array, " size"]
_Border = Float[Array, " reach"]


class Panel(NamedTuple):
    """For a front `σ[LLᵀ, B]`, its `L⁻¹` and `L⁻¹B`."""

    inverse: Float[Array, "count size *size"]
    rows: Float[Array, "count size reach"]


@functools.partial(jax.jit, static_argnums=0)
def factor(plan: Plan, values: Float[Array, " entries"], share: Scalar) -> list[Panel]:
    """Each update moves a later pivot away from zero by this `share` of itself."""
    panels = []
    pool = plan.assembly.add(jnp.append(values, np.array([1, -1], values.dtype)))
    for batch in plan.batches:
        blocks, rows, pool = _take_fronts(batch, pool)
        panel, squares = each(_eliminated, len(blocks), blocks, rows)
        panels.append(panel)
        if batch.borders.size:
            pool = batch.updates.add(_updates(batch, squares, share).ravel(), pool)
    return panels


@functools.partial(jax.jit, static_argnums=0)
def solve(plan: Plan, panels: list[Panel], rhs: Vector) -> Vector:
    """Forward substitution batch by batch, and then backward."""
    later = take(jnp.pad(rhs, (0, 1)), plan.nodes)
    halves = []
    for batch, panel in zip(plan.batches, panels, strict=True):
        count, size = batch.block[:2]
        part, later = jnp.split(later, [count * size])
        half, pushes = each(_forward, count, panel, part.reshape(count, size))
        halves.append(_signed(batch, half))
        if pushes.size:
            later = batch.pushes.add(pushes.ravel(), later)
    for k in reversed(range(len(panels))):
        borders = take(later, plan.batches[k].borders)
        part = each(_backward, len(borders), panels[k], halves[k], borders)
        later = jnp.append(part, later) if later.size else part.ravel()
    return take(later, plan.places)


def _take_fronts(
    batch: Batch, pool: _Pool
) -> tuple[Float[Array, "count size *size"], Float[Array, "count size reach"], _Pool]:
    """The batch's pivot blocks and their rows, made positive, and the rest of the pool."""
    count, size = batch.block[:2]
    reach = batch.borders.shape[1]
    ends = np.cumsum([math.prod(batch.block), count * size * reach])
    blocks, rows, pool = jnp.split(pool, ends)
    blocks = _signed(batch, blocks.reshape(batch.block))
    rows = _signed(batch, rows.reshape(count, size, reach))
    return blocks, rows, pool


def _updates(
    batch: Batch, squares: Float[Array, "count reach reach"], share: Scalar
) -> Float[Array, "count reach reach"]:
    """`−σBᵀ(LLᵀ)⁻¹B`, with `share` of each diagonal entry moved towards its pivot's sign."""
    reach = batch.borders.shape[1]
    signs = (batch.signs * batch.border_signs)[:, None].astype(squares.dtype)
    shift = jnp.where(jnp.eye(reach, dtype=bool)[None], share * signs, 0)
    return _signed(batch, squares * (shift - 1))


def _eliminated(
    block: Float[Array, " size *size"], rows: Float[Array, "size reach"]
) -> tuple[Panel, Float[Array, "reach reach"]]:
    """One front's panel, and `Bᵀ(LLᵀ)⁻¹B`."""
    if block.ndim == 1:
        inverse = lax.rsqrt(block)
        rows = inverse[:, None] * rows
    else:
        inverse = inverse_factor(block)
        rows = inverse @ rows
    square = rows.T * rows if len(rows) == 1 else rows.T @ rows
    return Panel(inverse, rows), square


def _forward(panel: Panel, rhs: _Pivots) -> tuple[_Pivots, _Border]:
    """`L⁻¹rhs`, and what that adds to the right-hand side of the border."""
    inverse, rows = panel
    half = inverse * rhs if inverse.ndim == 1 else inverse @ rhs
    return half, -(half * rows[0] if len(rows) == 1 else half @ rows)


def _backward(panel: Panel, half: _Pivots, border: _Border) -> _Pivots:
    """The front's unknowns, given those of its border."""
    inverse, rows = panel
    if rows.size:
        half -= jnp.sum(rows[0] * border) if len(rows) == 1 else rows @ border
    return inverse * half if inverse.ndim == 1 else half @ inverse


def _signed(
    batch: Batch, array: Float[Array, "count *shape"]
) -> Float[Array, "count *shape"]:
    """Each front's part times its sign `σ`."""
    signs = np.expand_dims(batch.signs.ravel(), tuple(range(1, array.ndim)))
    if (signs == signs[0]).all():
        return array if signs.flat[0] > 0 else -array
    return array * signs.astype(array.dtype)
