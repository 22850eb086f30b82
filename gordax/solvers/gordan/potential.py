"""The function `Φ` of Nesterov (2026), (4.8), for problems with free variables and any `G`.

    Φ = F(X) + F*(S) − ln w,    X = X̄ + τh − Gx,    S = S̄ + z,
    w = 1 − cᵀx − bᵀy − hᵀz − ετ,    over  Ax = τb  and  Aᵀy + Gᵀz + τc = 0.

`X̄` and `S̄` are the reference points. With `G = −I` and `h = 0` this is the paper's `Φ`.
The numbers of equations are that paper's.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...presolve import Point, Program, Task
from ...shapes import Flag, Rows, Scalar
from ...trees import advance, times
from ..start import resting
from ..two_barriers.barriers import Barriers, joint_slope, mean_gap
from ..two_barriers.coupled import Coupled, CoupledSystem
from ..two_barriers.single import Regularisation, metric_rhs
from .face import Face


class Iterate(NamedTuple):
    """The paper's `u`.

    `X`, `S` and `w` are carried, since their definitions cancel terms as large as `τ`.
    """

    point: Point
    """`(x, y, S, X)`."""
    tau: Scalar
    w: Scalar

    @staticmethod
    def origin(reference: Point) -> "Iterate":
        """`u = 0`."""
        x = jnp.zeros_like(reference.x)
        y = jnp.zeros_like(reference.y)
        point = Point(x, y, reference.z, reference.s)
        return Iterate(point, tau=jnp.zeros((), x.dtype), w=jnp.ones((), x.dtype))

    @staticmethod
    def central(program: Program, pair: Point) -> "Iterate":
        """For references that are feasible, the minimiser whose pair is this central one."""
        tau = 1 / mean_gap(program, pair)
        return Iterate(resting(program, times(tau, pair)), tau, jnp.ones_like(tau))

    def scaled_down(self) -> Point:
        """The point over `|τ|`, once that is above 1."""
        return times(1 / jnp.maximum(jnp.abs(self.tau), 1), self.point)


class Direction(NamedTuple):
    du: Iterate
    multipliers: Point
    k: Scalar
    """The multiplier of the gap, which at the minimiser is `1/w`."""

    def recovered(self) -> Point:
        """(4.10), linearised: it is feasible with gap `ε` even far from the minimiser."""
        return times(1 / self.k, self.multipliers)


class Model(NamedTuple):
    """`Φ` to second order at an iterate."""

    program: Program
    u: Iterate
    face: Face
    barriers: Barriers
    hessian: CoupledSystem

    @staticmethod
    def at(
        task: Task,
        system: NewtonSystem,
        u: Iterate,
        face: Face,
        epsilon: Scalar,
        reg_factor: Scalar,
        is_at_floor: Flag | None = None,
    ) -> "Model":
        program = task.program
        barriers = face.barriers(program, u.point)
        regularisation = Regularisation.at(task, u.scaled_down(), reg_factor)
        primal, dual = regularisation.factor_both(
            system, barriers.primal_metric, barriers.dual_metric, face.within(u.point)
        )
        hessian = CoupledSystem(
            program,
            primal,
            dual,
            regularisation.estimate,
            epsilon=epsilon,
            gap_curvature=u.w**-2,
            tau_curvature=0.0,
            is_at_floor=is_at_floor,
        )
        return Model(program, u, face, barriers, hessian)

    def newton_direction(self) -> Direction:
        """`−h(u)` of (5.2)."""
        (newton,) = self._solve(self._descent())
        return newton

    def path_directions(self, guess: Point) -> tuple[Direction, Direction]:
        """Newton's direction, and what a unit of `t` in (6.3) adds to it: `−hᵤ(g)` of (6.4).

        On the constraints, `⟨g, u⟩` of (6.2) is `⟨z̃, X⟩ + ⟨s̃, S⟩ + w` plus a constant.
        """
        minus_g = self._rhs(
            primal=-guess.z,
            dual=-self.barriers.dual_metric.mv(guess.s),
            k=jnp.full_like(self.u.w, -1),
        )
        newton, d = self._solve(self._descent(), minus_g)
        return newton, Direction(d.du, advance(d.multipliers, 1.0, guess), d.k + 1)

    def norm(self, d: Direction) -> Scalar:
        """`⟨∇²Φ d, d⟩^½`, which is the `λ` of (5.2) and of (6.4)."""
        barriers = self.barriers.squared_norm(self.face.within(d.du.point))
        return jnp.sqrt(barriers + (d.du.w / self.u.w) ** 2)

    def slope(self, d: Direction, length: Scalar) -> Scalar:
        """The derivative of `Φ` along `d`, which is +inf outside its domain."""
        w = self.u.w + length * d.du.w
        point = self.face.within(self.u.point, fill=1)
        barriers = joint_slope(
            self.program, point, self.face.within(d.du.point), length
        )
        return jnp.where(w > 0, barriers - d.du.w / w, jnp.inf)

    def _descent(self) -> Coupled:
        """`−∇Φ`, as a right-hand side."""
        return self._rhs(self.barriers.descent_s, self.u.point.z, 1 / self.u.w)

    def _rhs(self, primal: Rows, dual: Rows, k: Scalar) -> Coupled:
        return Coupled(
            primal=metric_rhs(self.program, self.face.kept(primal)),
            dual=metric_rhs(self.program, self.face.kept(dual)),
            tau=jnp.zeros_like(self.u.tau),
            k=k,
        )

    def _solve(self, *right_sides: Coupled) -> list[Direction]:
        def direction(rhs: Coupled, d: Coupled) -> Direction:
            dw = (rhs.k - d.k) * self.u.w**2
            return Direction(Iterate(d.step, d.tau, dw), d.multipliers, d.k)

        return list(map(direction, right_sides, self.hessian.solve(*right_sides)))
