"""An inequality that limits one atom, as `norm(x) ≤ r` does, needs no variable for the atom.

The limit takes the place of `t` in the atom's graph, which is how one would write the cone by
hand. The inequality's dual is then the sum of what the graph's duals pull on `t`.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..shapes import Indices
from .atoms import Curvature
from .constraints import Constraint
from .polynomial import Coefficients, Columns, Kind, Term
from .polynomial.values import Value, is_constant, module_of, plus, times


class Limit(NamedTuple):
    """An inequality `weights · t + rest ≤ 0`, with one value `t` of an atom in each row."""

    name: str
    columns: Indices
    """That of each row's `t`."""
    weights: np.ndarray
    rest: Term

    @staticmethod
    def of(columns: Columns, name: str, term: Term) -> "Limit | None":
        """`None` unless the inequality `term ≤ 0` is of that form."""
        matrix = term.coefficients
        is_atom = columns.kinds(matrix.columns) == Kind.ATOM
        atoms = matrix.where(is_atom)
        if (
            not atoms.size
            or (atoms.counts != 1).any()
            or not (atoms.constants > 0).all()
        ):
            return None
        (operation, _), *others = columns.by_operation(atoms.columns)
        if (
            others
            or operation.is_recurrent
            or np.unique(atoms.columns).size < atoms.size
        ):
            return None
        # The graph of a concave root also bounds `t` from below.
        if operation.atom is None or operation.atom.curvature != Curvature.CONVEX:
            return None
        if is_constant(term.constant) and np.isneginf(term.constant).any():
            return None
        rest = Term(term.constant.ravel(), matrix.where(~is_atom))
        return Limit(name, atoms.columns, atoms.constants, rest)

    def is_finite(self) -> Value | None:
        """For each row, whether it limits anything, if that depends on traced data."""
        return (
            None
            if is_constant(self.rest.constant)
            else ~jnp.isneginf(self.rest.constant)
        )

    def substituted(
        self, constraint: Constraint[Term]
    ) -> tuple[Constraint[Term], Coefficients]:
        """A constraint of the graph without `t`, and the matrix that takes its dual to the
        inequality's."""
        value = constraint.value
        assert value is not None
        matrix = value.coefficients
        is_t = np.isin(matrix.columns, self.columns)
        in_t = matrix.where(is_t)
        order = np.argsort(self.columns)
        rows = order[np.searchsorted(self.columns[order], in_t.columns)]
        # With `t = −rest / weights`, this is what multiplies each row of `rest`.
        factors = times(in_t.values, -1 / self.weights[rows])
        by_rest = Coefficients.of(in_t.rows, rows, factors, matrix.height)

        linear = matrix.where(~is_t)
        if self.rest.varies:
            linear += by_rest @ self.rest.coefficients
        xp = module_of(self.rest.constant)
        finite_rest = xp.where(xp.isneginf(self.rest.constant), 0, self.rest.constant)
        constant = plus(
            value.constant, by_rest.applied(finite_rest).reshape(value.shape)
        )
        term = Term(constant.astype(value.dtype), linear)
        pull = by_rest.T.with_height(self.columns.size)
        if constraint.cone is not None:
            pull = -pull
        return dataclasses.replace(constraint, value=term), pull
