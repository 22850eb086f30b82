"""Sparse Newton systems: the quasi-definite matrix in `(dx, dy, dz)`, less the bounds."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..cones.product import ProductMetric
from ..linalg import matrices
from ..linalg.matrices import Triplets
from ..linalg.matrices.triplets import joined
from ..linalg.quasidefinite import EQUALITY, VARIABLE, Quasidefinite
from ..linalg.supernodal import SupernodalLDL
from ..presolve import Point, Program, ProximalWeights, layout
from ..trees import Scalar, largest
from .cone_rows import Rows
from .gram import bound_image, bound_weights, without_bounds
from .regularisation import (
    DUAL_REG,
    HOST_DUAL_REG_LOWER_LIMIT,
    PIVOT_LOWER_LIMIT_POWER,
    PRIMAL_REG,
)
from .system import Factored, NewtonSystem


class SparseSystem(NewtonSystem):
    """Factor `[P + B, Aᵀ, Gᵀ; A, 0, 0; G, 0, −H⁻¹]`, with the bounds in the diagonal `B`.

    For spare digits, a float32 matrix is factored in float64. The factor is then rounded.
    """

    constant: Triplets
    rows: Rows
    on_device: bool = eqx.field(static=True)

    def __init__(self, program: Program, solver: lx.AbstractLinearSolver, wide: bool):
        self.program = program
        self.solver = solver
        self.is_small = self.on_device = isinstance(solver, SupernodalLDL)
        self.has_spare_digits = wide and program.dtype != np.float64
        self.rows = Rows(program, self.on_device)
        n = program.c.size
        A = matrices.to_triplets(program.A)
        parts = [Triplets(A.values, n + A.rows, A.columns, A.shape)]
        if program.P is not None:
            P = matrices.half_of(program.P)
            parts.append(P.with_values(program.P_factor * P.values))
        self.constant = joined(parts, self.rows.size)

    def operator(self, metric: ProductMetric, diagonal: Array) -> Quasidefinite:
        """The matrix, with this added to the diagonal of its variables and equalities."""
        lead = np.arange(diagonal.size)
        (n, p, _) = self.program.layout
        parts = [self.constant, Triplets(diagonal, lead, lead, self.constant.shape)]
        parts += self.rows.entries(metric.without(self.program.bound_rows))
        ranks = np.r_[np.full(n, VARIABLE), np.full(p, EQUALITY), self.rows.ranks]
        return Quasidefinite(joined(parts, ranks.size), ranks)

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        program = self.program
        bounds = bound_weights(self.program, metric)
        options = dict(reg_factor=reg_factor, wide=self.has_spare_digits)
        if self.on_device:
            shift, delta = self._device_shifts(bounds, penalty, reg_factor)
        else:
            shift, delta = self._host_shifts(penalty, reg_factor)
            if near is not None:
                duals = largest(near.y, near.z)
                primals = largest(near.x)
                options["balance"] = (1 + duals) / (1 + primals)
        if penalty.proximal is not None and penalty.delta is not None:
            shift = shift + penalty.proximal
            delta = delta + penalty.delta
        diagonal = jnp.append(bounds + shift, -delta) if delta.size else bounds + shift
        state = self.solver.init(self.operator(metric, diagonal), options)
        scaled = tuple(v is not None for v in self.rows.stacks)
        size = self.rows.size
        return _Sparse(program, metric, self.solver, state, delta, scaled, size)

    def _host_shifts(
        self, penalty: ProximalWeights, reg_factor: Array
    ) -> tuple[Array, Array]:
        """The host regularises for its own float64, and not for coarser right-hand sides."""
        eps = self.program.eps
        unit = (eps - float(jnp.finfo(jnp.float64).eps)) * reg_factor
        share = max(DUAL_REG * eps, HOST_DUAL_REG_LOWER_LIMIT)
        delta = share * reg_factor / penalty.equalities
        return PRIMAL_REG * unit * penalty.columns(self.program), delta

    def _device_shifts(
        self, bounds: Array, penalty: ProximalWeights, reg_factor: Array
    ) -> tuple[Array, Array]:
        """The factorisation itself shifts a pivot by the rounding of its updates."""
        program = self.program
        unit = self.program.eps * reg_factor
        curvature = program.curvature()
        sums = penalty.columns(program)
        squares = matrices.map_entries(jnp.square, program.A)
        own = bounds + curvature
        bounded = (row_mask for _, row_mask in program.by_bound(program.row_mask))
        held = functools.reduce(operator.or_, bounded, curvature > 0)
        floor = matrices.transposed_product(squares, penalty.equalities)
        floor = program.eps**PIVOT_LOWER_LIMIT_POWER * jnp.where(held, floor, sums)
        shift = PRIMAL_REG * unit * (curvature if self.has_spare_digits else own)
        shift += jnp.maximum(floor - own, 0)
        shift = jnp.where(held | (sums > 0), shift, unit)
        delta = 1 / penalty.equalities
        if not self.has_spare_digits and program.G.shape[0] == 0:
            delta += squares @ (1 / (own + shift))
        return shift, DUAL_REG * unit * delta


class _Sparse(Factored):
    solver: lx.AbstractLinearSolver
    state: Any
    shift: Float[Array, " p"]
    scaled: tuple[bool, ...] = eqx.field(static=True)
    """For each stack, whether its unknowns are `W⁻ᵀdz`, for `H = WᵀW`."""
    size: int = eqx.field(static=True)

    @property
    def has_exact_rows(self) -> bool:
        return self.program.G.shape[0] == 0

    def delta(self) -> Float[Array, " p"]:
        return self.shift

    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        n = program.c.size
        p = program.b.size
        skip = program.bound_rows
        top = without_bounds(program, H, rhs)
        rows = self._select(
            lambda: H.root(rhs.z) - H.inverse_root_t(rhs.s),
            lambda: rhs.z - H.solve(rhs.s),
        )
        stacked = layout.joined(top, rhs.y, program.masked(rows)[skip:])
        padded = jnp.pad(stacked, (0, self.size - stacked.size))
        d = self.solver.compute(self.state, padded, dict(refined=True))[0]
        dx = d[:n]
        w = jnp.pad(d[n + p : stacked.size], (skip, 0))
        dz = self._select(lambda: H.root_t(w), lambda: w)
        ds = self._select(
            lambda: H.inverse_root(H.inverse_root_t(rhs.s) - w),
            lambda: H.solve(rhs.s - w),
        )
        # Bounds and masked rows get dz from ds; the other rows, ds from dz.
        kept = program.row_mask & (np.arange(dz.size) >= skip)
        ds = jnp.where(kept, ds, rhs.z - bound_image(program, dx, dz))
        return Point(dx, d[n : n + p], jnp.where(kept, dz, rhs.s - H.mv(ds)), ds)

    def _select(self, scaled: Callable[[], Array], plain: Callable[[], Array]) -> Array:
        cones = self.program.cones
        if not any(self.scaled):
            return plain()
        sizes = [cones.orthant, *(stack.count * stack.dim for stack in cones.stacks)]
        return jnp.where(np.repeat([False, *self.scaled], sizes), scaled(), plain())
