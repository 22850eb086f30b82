"""The state of a run on `Φ`, and what it shows where `Φ` has no minimiser.

By Nesterov (2026), Theorem 1, the iterate then runs off along a ray. One with `τ < 0` would
not say which side is infeasible, so `τ` has a floor until a decrement below 1 shows that
there is no other ray.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...presolve import Point, Program
from ...shapes import Flag, Scalar
from ...trees import advance, choose, times
from ..line_search import has_converged
from ..two_barriers.barriers import has_diverged, is_interior
from . import references
from .face import Face
from .potential import Direction, Iterate

_DIVERGENCE_POWER = 0.85
"""Beyond `eps` to minus this power, a ray will become no sharper."""
_NEGATIVE_TAU_POWER = 0.3
"""Likewise for a path that heads for a negative `τ`, in multiples of the floor."""
_RAY_POWER = 0.4
"""With no gap, a ray does no harm until it has outgrown `τ` by `eps` to minus this power."""
_RECENTRE_DECREMENT = 0.3
"""Below this decrement, the pair of a lifted problem is near enough to its limit to serve as
the references."""


class Move(NamedTuple):
    """The step that a scheme chooses."""

    direction: Direction
    decrement: Scalar
    length: Scalar
    t: Scalar
    is_damped: bool


class State(NamedTuple):
    u: Iterate
    t: Scalar
    """The parameter of the path in Nesterov (2026), (6.3); zero for Newton's method."""
    decrement: Scalar
    guess: Point
    """The guess that the references imply."""
    floor: Scalar
    """Below this, Newton's method keeps `τ` from falling."""
    face: Face
    no_interior: Flag
    """Whether a ray has proved that, so that `ε` is zero."""
    is_recentred: Flag
    """Whether the references have been replaced by feasible ones."""

    @staticmethod
    def first(program: Program, reference: Point, t: Scalar) -> "State":
        gap = reference.s @ program.masked(reference.z)
        return State(
            u=Iterate.origin(reference),
            t=t,
            decrement=jnp.ones_like(t),
            guess=references.implied_guess(program, reference),
            floor=-(gap / jnp.maximum(program.degree, 1)),
            face=Face.whole(program),
            no_interior=jnp.zeros_like(t, bool),
            is_recentred=jnp.zeros_like(t, bool),
        )

    @property
    def is_at_floor(self) -> Flag:
        return (self.u.tau < self.floor) & (self.t == 0)

    def after(self, move: Move) -> tuple["State", Flag]:
        """The next state, and whether it is the minimiser of `Φ`."""
        no_floor = jnp.finfo(self.floor.dtype).min
        floor = jnp.where(self.is_at_floor & (move.decrement < 1), no_floor, self.floor)
        u = advance(self.u, move.length, move.direction.du)
        is_unconstrained = (move.t == 0) & ~self.is_at_floor
        is_minimiser = is_unconstrained & has_converged(move.decrement, self.decrement)
        new = self._replace(u=u, t=move.t, decrement=move.decrement, floor=floor)
        return new, is_minimiser

    def estimate(
        self, program: Program, direction: Direction, epsilon: Scalar
    ) -> tuple[Point, Flag]:
        """The point to propose, and whether it is the pair of Nesterov (2026), (4.10).

        That pair is taken if it is inside the cones. The other estimate is `u/τ`, which
        tends to a solution if `ε` is zero.
        """
        pair = direction.recovered()
        is_pair = (epsilon > 0) & (direction.k > 0) & is_interior(program, pair)
        # Along a path the pair keeps its residuals, so only `u` can become a certificate.
        is_pair &= ~(self.is_along_ray(program) & (self.t > 0))
        projected = times(1 / jnp.abs(self.u.tau), self.u.point)
        return choose(is_pair, pair, self.face.restored(program, projected)), is_pair

    def is_along_ray(self, program: Program) -> Flag:
        """Whether the rows that are still in the barriers have outgrown `τ`."""
        return has_diverged(program, self.face.within(self.u.scaled_down()), _RAY_POWER)

    def has_diverged(self, program: Program) -> Flag:
        lowest_tau = self.floor * program.eps**-_NEGATIVE_TAU_POWER
        has_fallen = (self.u.tau < lowest_tau) & (self.t > 0)
        return has_fallen | has_diverged(
            program, self.u.scaled_down(), _DIVERGENCE_POWER
        )

    def recentred(
        self, program: Program, pair: Point, is_pair: Flag
    ) -> tuple["State", Flag]:
        """The state with feasible references from `pair`, if they are due, and whether so.

        Only the central pair of a lift is feasible without it. Feasible references give that
        one, so they take the place of the first, once.
        """
        is_near = (self.t == 0) & (self.decrement < _RECENTRE_DECREMENT)
        is_due = is_pair & is_near & ~self.is_recentred
        central = self._replace(
            u=Iterate.central(program, pair),
            decrement=jnp.ones_like(self.decrement),
            is_recentred=is_due,
        )
        return choose(is_due, central, self), is_due
