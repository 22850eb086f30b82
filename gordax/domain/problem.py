"""The Domain-Driven form, and its translation to and from the conic one."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..cones import Cone, ConvexSet, Product
from ..cones.check import require_sound
from ..linalg.matrices import Stored
from ..model import Guess, Solution
from ..model.arrays import (
    DenseLike,
    MatrixLike,
    as_arrays,
    batch_of,
    check_shapes,
    dense,
)
from ..model.problem import Problem
from ..presolve import lower
from ..sets.hull import Hull, added_rows, set_degree
from ..shapes import Indices, Scalar
from ..unstable import BCOO

_RANKS = {"c": 1, "A": 2, "b": 1, "A_eq": 2, "b_eq": 1, "offset": 0}
"""The number of axes of each field that is not batched."""


class DomainProblem(eqx.Module):
    """Minimise `cᵀx + offset` subject to `Ax + b ∈ D`, a product of convex sets.

    In its solution, `s = Ax + b`, and the duals satisfy `c − Aᵀz + A_eqᵀy = 0`, where
    `−z` is normal to `D` at `s`. The data may take any form that `Problem` accepts, and
    for `solve_batch` any of them may have one more leading axis.

    Args:
        c: The cost.
        A: The constraints' matrix, of any rank.
        b: Their constant.
        sets: The factors of `D`, which cover the rows of `A` in order: any cones, and
            any members of `gordax.sets`.
        A_eq: The matrix of the equalities `A_eq x = b_eq`.
        b_eq: Their right-hand side.
        offset: The objective's constant.
    """

    c: Float[Array, "*#batch n"]
    A: Stored
    b: Float[Array, "*#batch m"]
    A_eq: Stored | None
    b_eq: Float[Array, "*#batch p"] | None
    offset: Float[Array, "*#batch"]
    _hulls: Product

    def __init__(
        self,
        c: DenseLike,
        A: MatrixLike,
        b: DenseLike,
        sets: Iterable[ConvexSet] | ConvexSet,
        *,
        A_eq: MatrixLike | None = None,
        b_eq: DenseLike | None = None,
        offset: DenseLike = 0.0,
    ):
        data, dtype = as_arrays(
            {"c": c, "A": A, "b": b, "offset": offset, "A_eq": A_eq, "b_eq": b_eq}
        )
        for name in ("c", "A", "b", "offset"):
            if name not in data:
                raise ValueError(f"{name} is required.")
        if (A_eq is None) != (b_eq is None):
            raise ValueError("A_eq and b_eq must be given together.")
        check_shapes(data, _RANKS, (("A", "b"), ("A_eq", "b_eq")))
        self.c = dense("c", data["c"])
        self.A = data["A"]
        self.b = dense("b", data["b"])
        self.A_eq = data.get("A_eq")
        self.b_eq = dense("b_eq", data["b_eq"]) if "b_eq" in data else None
        self.offset = dense("offset", data["offset"])
        self._hulls = _hulls(sets, dtype)
        covered = len(self._rows)
        rows = self.b.shape[-1]
        if covered != rows:
            raise ValueError(f"sets cover {covered} rows, but A has {rows} rows.")

    @property
    def sets(self) -> list[ConvexSet]:
        """The factors of `D`."""
        return [cone.base if isinstance(cone, Hull) else cone for cone in self._hulls]

    @property
    def _rows(self) -> Indices:
        """Where each row is in the conic form, which adds one in front of each hull."""
        is_users = [np.ones(self._hulls.orthant, bool)]
        for stack in self._hulls.stacks:
            added = added_rows(stack.cone(stack.parameters))
            is_users.append(np.tile(np.arange(stack.dim) >= added, stack.count))
        return np.sort(self._hulls.order[np.concatenate(is_users)])

    def _spread(
        self, values: Float[Array, "*batch m"], fill: float
    ) -> Float[Array, "*batch rows"]:
        """The last axis in the conic form's rows, with `fill` in the added ones."""
        source = np.full(self._hulls.dim, values.shape[-1])
        source[self._rows] = np.arange(values.shape[-1])
        filler = jnp.full((*values.shape[:-1], 1), fill, values.dtype)
        return jnp.concatenate([values, filler], axis=-1)[..., source]

    @eqx.filter_jit
    def _conic(self) -> Problem:
        """The problem over the sets' conic hulls."""
        problem = Problem(
            self.c,
            A=self.A_eq,
            b=self.b_eq,
            G=self._conic_G(),
            h=self._spread(self.b, 1),
            offset=self.offset,
        )
        return eqx.tree_at(lambda problem: problem.cones, problem, self._hulls)

    def _conic_G(self) -> Stored:
        """`−A`, with zeros in the added rows."""
        A = self.A
        if not isinstance(A, BCOO):
            return -self._spread(jnp.asarray(A).mT, 0).mT
        size = self._hulls.dim
        # BCOO pads with indices out of range, which must stay so.
        rows = jnp.asarray(np.r_[self._rows, size], A.indices.dtype)
        places = jnp.stack([rows[A.indices[..., 0]], A.indices[..., 1]], axis=-1)
        return BCOO((-A.data, places), shape=(*A.shape[:-2], size, A.shape[-1]))

    def _sizes(self) -> dict[str, int]:
        """The length of each vector of a solution."""
        n = self.c.shape[-1]
        m = self.b.shape[-1]
        p = 0 if self.b_eq is None else self.b_eq.shape[-1]
        return dict(x=n, s=m, y=p, z=m, z_lb=n, z_ub=n)

    def _batch(self) -> tuple[int, ...]:
        return batch_of(self, _RANKS, self._hulls)

    def _lift(self, guess: Guess) -> Guess:
        """A guess for the conic form. Each added dual makes its set complementary."""
        if guess.s is None:
            return Guess(guess.x, y=guess.y)
        s = self._spread(guess.s, 1)
        if guess.z is None:
            return Guess(guess.x, s=s, y=guess.y)
        z = self._spread(guess.z, 0)
        hulls = self._hulls
        is_added = ~np.isin(np.arange(hulls.dim), self._rows)
        set_of_row = np.repeat(np.arange(len(hulls)), hulls.sizes)
        gaps = jnp.zeros_like(s * z).at[..., set_of_row].add(s * z)
        z = jnp.where(is_added, -gaps[..., set_of_row], z)
        return Guess(guess.x, s=s, y=guess.y, z=z)

    @eqx.filter_jit
    def _recover(self, solution: Solution) -> Solution:
        """The conic form's solution, without the added rows."""
        s = solution.s[..., self._rows]
        z = solution.z[..., self._rows]
        return dataclasses.replace(solution, s=s, z=z)


def gap_share(problem: Problem) -> Scalar | None:
    """`θ/ν`: at one central point, the sets' gap `μθ` over the hulls' gap `μν`.

    It is `None` for a problem with no hull.
    """
    stacks = problem.cones.stacks
    if not any(isinstance(stack.cone(stack.parameters), Hull) for stack in stacks):
        return None
    program = lower(problem)
    return set_degree(program.cones, program.degree) / program.degree


def _hulls(sets: Iterable[ConvexSet] | ConvexSet, dtype: DTypeLike) -> Product:
    """The sets as cones. One that is listed many times is checked only once."""
    sets = [sets] if isinstance(sets, ConvexSet | type) else list(sets)
    hulls: dict[int, Cone] = {}
    for index, member in enumerate(sets):
        if not isinstance(member, ConvexSet):
            raise ValueError(
                f"sets[{index}] must be a cone or a set such as "
                f"gordax.sets.ExpEpigraph(), but is {member!r}."
            )
        if id(member) not in hulls:
            require_sound(member)
            hulls[id(member)] = member if isinstance(member, Cone) else Hull(member)
    return Product.of([hulls[id(member)] for member in sets], dtype)
