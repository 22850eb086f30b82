"""Chordal decomposition: a sparse semidefinite constraint, as small ones on its cliques.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite blocks
on the cliques (Agler and others, 1988). Each entry goes to the highest clique that has it.
Where a clique overlaps its parent, a new variable moves any part of the entry between them.
The cliques' duals are then blocks of one matrix, which can be completed (Grone and others,
1984). All of this is linear in the data, so JAX differentiates it as it stands.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ..backend import native
from ..backend.platforms import WITH_FLOAT64, default_platform
from ..backend.precision import in_float64
from ..cones import PSD, Cone, Product
from ..linalg.matrices import Triplets, take
from ..model import Guess, Problem, Solution, Status
from ..model.structure import Structure
from ..shapes import Indices
from ..trees import times, with_fields
from .cliques import (
    Clique,
    clique_cost,
    cliques_of,
    factor_cost,
    least_cost,
    spectrum_cost,
)
from .completion import completed, rows_among
from .padding import longer, wider

LEAST_ORDER = 30
"""A smaller cone is left whole."""

_LEAST_GAIN = 3
"""A cone is split only if that makes a step this many times as cheap. The cliques take more
steps, and more time to compile."""
_ABSENT = -1


class _Split(NamedTuple):
    """One cone of the problem."""

    first: int
    """Its first row."""
    order: int
    cliques: list[Clique]
    starts: Indices
    """The first row of each clique's cone, in the new problem."""

    def rows_of(self, number: int, nodes: list[int]) -> Indices:
        """A clique's rows for the entries among these of its nodes."""
        clique = self.cliques[number]
        places = {node: k for k, node in enumerate(clique.shared + clique.own)}
        return self.starts[number] + rows_among(
            np.array([places[v] for v in nodes], int)
        )


def _rows(order: int) -> int:
    return order * (order + 1) // 2


class Decomposition:
    """The map between a problem and the one with its sparse cones split."""

    def __init__(self, problem: Problem, cliques: dict[int, list[Clique]]):
        """`cliques` has those of some cones, by their places in the list."""
        self._problem = problem
        self._cones: list[Cone] = []
        self._splits: list[_Split] = []
        semidefinite = functools.cache(PSD)
        sources = []
        first = 0
        for k, (cone, dim) in enumerate(
            zip(problem.cones, problem.cones.sizes, strict=True)
        ):
            if k in cliques:
                assert isinstance(cone, PSD)
                done = sum(part.size for part in sources)
                starts = np.cumsum([done, *(_rows(v.size) for v in cliques[k])])
                self._splits.append(_Split(first, cone.order, cliques[k], starts))
                self._cones += [semidefinite(clique.size) for clique in cliques[k]]
                sources += [_sources(first, clique) for clique in cliques[k]]
            else:
                self._cones.append(cone)
                sources.append(first + np.arange(dim))
            first += dim
        self._sources = np.concatenate(sources)
        """For each new row, the problem's row that it is a part of. Padding has none."""
        self._overlaps = np.hstack([np.zeros((2, 0), int), *self._overlapping_rows()])
        """The two rows of each new variable: in a clique, and in its parent."""
        is_owner = self._sources != _ABSENT
        is_owner[self._overlaps[0]] = False
        self._owners = np.full(first, _ABSENT)
        """For each of the problem's rows, the new row that has its data, if any does."""
        self._owners[self._sources[is_owner]] = np.flatnonzero(is_owner)
        identities = np.concatenate([_identity(cone) for cone in self._cones])
        self._padding = (identities * (self._sources == _ABSENT)).astype(
            problem.c.dtype
        )
        """The constants of the nodes that pad a clique, whose slack is the identity."""

    @staticmethod
    def of(problem: Problem) -> "Decomposition | None":
        """`None` unless some cone is known to gain by it."""
        G = problem.G
        constants = problem._structure.constants
        is_known = isinstance(G, Triplets) and G.pattern is not None
        if (
            not is_known
            or constants is None
            or problem._soft_cones
            or not native.can_run()
        ):
            return None
        assert isinstance(G, Triplets)
        is_used = constants.flags(G.shape[0])
        is_used[G.rows] = True
        starts = np.cumsum([0, *problem.cones.sizes])
        cliques = {}
        for k in np.flatnonzero(np.diff(starts) >= _rows(LEAST_ORDER)).tolist():
            if type(cone := problem.cones[k]) is PSD:
                is_inside = (starts[k] <= G.rows) & (G.rows < starts[k + 1])
                variables = np.unique(G.columns[is_inside]).size
                used = np.flatnonzero(is_used[starts[k] : starts[k + 1]])
                if found := _paying_cliques(cone.order, used, variables):
                    cliques[k] = found
        return Decomposition(problem, cliques) if cliques else None

    def _overlapping_rows(self) -> Iterator[Indices]:
        for split in self._splits:
            for k, clique in enumerate(split.cliques):
                if clique.parent is not None:
                    numbers = (k, clique.parent)
                    yield np.array([split.rows_of(v, clique.shared) for v in numbers])

    def problem(self) -> Problem:
        """The new variables come last."""
        problem = self._problem
        G = problem.G
        assert isinstance(G, Triplets) and problem.h is not None
        dtype = problem.c.dtype
        n = problem.c.size
        count = self._overlaps.shape[1]
        signs = np.repeat([-1, 1], count).astype(dtype)
        rows = np.r_[self._owners[G.rows], self._overlaps.ravel()]
        columns = np.r_[G.columns, np.tile(n + np.arange(count), 2)]
        shape = (self._sources.size, n + count)

        is_owner = self._owners[self._sources] == np.arange(self._sources.size)
        h = jnp.where(
            is_owner, take(problem.h, np.maximum(self._sources, 0)), self._padding
        )
        return with_fields(
            problem,
            c=jnp.pad(problem.c, (0, count)),
            P=wider(problem.P, count, rows=count),
            A=wider(problem.A, count),
            C=wider(problem.C, count),
            G=Triplets(jnp.append(G.values, signs), rows, columns, shape),
            h=h,
            cones=Product.of(self._cones, dtype),
            lb=longer(problem.lb, count, -jnp.inf),
            ub=longer(problem.ub, count, jnp.inf),
            _decisions=problem._decisions or n,
            _structure=Structure(bounded=problem._structure.bounded),
        )

    def guess(self, guess: Guess | None) -> Guess | None:
        """How to share out the slack is not known, so the new variables start at zero."""
        if guess is None:
            return None
        count = self._overlaps.shape[1]
        z = guess.z
        if z is not None:
            z = take(jnp.pad(z, (0, 1)), self._sources % (z.size + 1))
        return with_fields(
            guess,
            x=jnp.pad(guess.x, (0, count)),
            s=None,
            z=z,
            z_lb=longer(guess.z_lb, count, 0),
            z_ub=longer(guess.z_ub, count, 0),
        )

    def restored(self, solution: Solution) -> Solution:
        """In the problem's own terms."""
        n = self._problem.c.size
        parts = np.flatnonzero(self._sources != _ABSENT)
        zeros = jnp.zeros(self._owners.size, solution.s.dtype)
        z = take(solution.z, np.maximum(self._owners, 0))
        z = jnp.where(self._owners == _ABSENT, 0, z)
        # The padding has a part in the margin of a certificate.
        is_infeasible = solution.status == Status.infeasible
        of_padding = jnp.sum(self._padding * jax.lax.stop_gradient(solution.z))
        scale = jnp.where(is_infeasible, 1 / (1 + of_padding), 1)
        for split in self._splits:
            span = slice(split.first, split.first + _rows(split.order))
            complete = functools.partial(
                completed, split.cliques, float(jnp.finfo(z.dtype).eps)
            )
            is_single = z.dtype == np.float32 and default_platform() in WITH_FLOAT64
            whole = in_float64(complete, z[span]) if is_single else complete(z[span])
            z = z.at[span].set(jnp.where(self._owners[span] == _ABSENT, whole, z[span]))
        duals = dict(y=solution.y, z=z, z_lb=solution.z_lb[:n], z_ub=solution.z_ub[:n])
        duals.update(z_l=solution.z_l, z_u=solution.z_u)  # pyright: ignore
        return dataclasses.replace(
            solution,
            x=solution.x[:n],
            s=zeros.at[self._sources[parts]].add(take(solution.s, parts)),
            **times(scale, duals),
        )


def _sources(first: int, clique: Clique) -> Indices:
    rows = first + rows_among(np.array(clique.shared + clique.own))
    return np.pad(rows, (0, _rows(clique.size) - rows.size), constant_values=_ABSENT)


def _identity(cone: Cone) -> Float[np.ndarray, " dim"]:
    """Zeros for any cone that is not semidefinite."""
    return cone.interior_point() if type(cone) is PSD else np.zeros(cone.dim)


def _paying_cliques(order: int, rows: Indices, variables: int) -> list[Clique] | None:
    """For a cone that uses these rows, and so many variables."""
    i = np.searchsorted(np.cumsum(np.arange(order + 1)), rows, side="right") - 1
    j = rows - i * (i + 1) // 2
    is_edge = i != j
    half = csr_array((is_edge[is_edge], (i[is_edge], j[is_edge])), (order, order))
    graph = csr_array(half + half.T)
    most = (spectrum_cost(order) + factor_cost(variables)) / _LEAST_GAIN
    if least_cost(graph) > most:
        return None
    cliques = cliques_of(graph)
    return cliques if sum(clique_cost(v.size) for v in cliques) <= most else None
