"""Comments that keep what a format has no place for, such as names and bounds.

A note only says how to arrange constraints that the file states in full. So other
programs see the same problem, and a note that no longer fits its file is ignored.
"""

import contextlib
import dataclasses
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..cones import Nonnegative
from ..model.problem import Names
from .model import Model, Vector, entries, sparse, starts

Json: TypeAlias = str | int | float | Sequence["Json"] | dict[str, "Json"] | None

_LISTS = {"column": "columns", "equality": "equalities", "inequality": "inequalities"}


class Notes:
    """A file's comments `gordax: key value` after `marker`, each value in JSON."""

    def __init__(self, marker: str, lines: Iterable[str] = ()):
        self._prefix = f"{marker} gordax:"
        self._values: dict[str, list[Json]] = defaultdict(list)
        for line in lines:
            if "gordax:" in line and " ".join(line.split()[:2]) == self._prefix:
                with contextlib.suppress(ValueError, RecursionError):
                    _, _, key, value = line.split(None, 3)
                    self.add(key, json.loads(value))

    def add(self, key: str, value: Json) -> None:
        self._values[key].append(value)

    def lines(self) -> list[str]:
        pairs = ((k, value) for k, values in self._values.items() for value in values)
        return [f"{self._prefix} {key} {json.dumps(value)}" for key, value in pairs]

    def pairs(self, key: str) -> dict[str, str]:
        """The notes under `key` that are two strings."""
        pairs = {}
        for value in self._values[key]:
            match value:
                case [str(first), str(second)]:
                    pairs[first] = second
        return pairs

    @property
    def literal(self) -> bool:
        """Whether to keep each cone, even where an equivalent one solves faster."""
        return self._values.get("cones") == ["literal"]

    def flatten(self, model: Model, equalities: bool) -> Model:
        """The model with its bounds, and if asked its equalities, as rows of `G`."""
        self.add("cones", "literal")
        if model.names is not None:
            self.add("problem", model.names.problem)
            self.add("objective", model.names.objective)
            for key, field in _LISTS.items():
                self._values[key].extend(getattr(model.names, field))
        model = dataclasses.replace(model)
        n = len(model.c)
        if equalities and len(model.b):
            self.add("equalities", len(model.b))
            both = csr_array(scipy.sparse.vstack([model.A, -model.A]))
            sides = np.concatenate([model.b, -model.b])
            model.add_rows(both, sides, [Nonnegative(len(sides))])
        sides = np.concatenate([-model.lb, model.ub])
        finite = np.flatnonzero(np.isfinite(sides))
        count = len(finite)
        if count:
            self.add("bounds", count)
            signs = np.where(finite < n, -1.0, 1.0)
            rows = sparse(signs, np.arange(count), finite % n, (count, n))
            model.add_rows(rows, sides[finite], [Nonnegative(count)])
        return model

    def restore(self, model: Model) -> Model:
        """Undo `flatten`, and CBF's habit of putting semidefinite blocks last."""
        self._restore_order(model)
        self._restore_bounds(model)
        self._restore_equalities(model)
        self._restore_names(model)
        return model

    def _count(self, key: str) -> int:
        return next((value for value in self._values[key] if type(value) is int), 0)

    def _restore_order(self, model: Model) -> None:
        noted = self._values["position"]
        count = len(model.cones)
        places = [k for k in noted if type(k) is int and 0 <= k < count]
        if places and len(set(places)) == len(noted):
            order = np.argsort(sorted(set(range(count)) - set(places)) + places)
            ends = starts([cone.dim for cone in model.cones]).tolist()
            rows = np.concatenate([np.arange(ends[k], ends[k + 1]) for k in order])
            model.G = csr_array(model.G[rows])
            model.h = model.h[rows]
            model.cones = [model.cones[k] for k in order]

    def _restore_bounds(self, model: Model) -> None:
        count = self._count("bounds")
        if not _ends_with_orthant(model, count):
            return
        rows, columns, signs = entries(csr_array(model.G[-count:]))
        if np.array_equal(rows, np.arange(count)) and (np.abs(signs) == 1).all():
            sides = _pop(model, count)
            upper = signs > 0
            np.minimum.at(model.ub, columns[upper], sides[upper])
            np.maximum.at(model.lb, columns[~upper], -sides[~upper])

    def _restore_equalities(self, model: Model) -> None:
        p = self._count("equalities")
        if len(model.b) or not _ends_with_orthant(model, 2 * p):
            return
        A = csr_array(model.G[-2 * p : -p])
        b = model.h[-2 * p : -p]
        if (A + model.G[-p:]).nnz == 0 and np.array_equal(b, -model.h[-p:]):
            model.A = A
            model.b = b
            _pop(model, 2 * p)

    def _restore_names(self, model: Model) -> None:
        if not self._values["problem"]:
            return
        problem = self._values["problem"]
        objective = self._values["objective"] or [""]
        lists = {}
        for key, vector in zip(_LISTS, (model.c, model.b, model.h), strict=True):
            if len(self._values[key]) == len(vector):
                lists[_LISTS[key]] = tuple(map(str, self._values[key]))
        model.names = Names(str(problem[0]), str(objective[0]), **lists)


def _pop(model: Model, count: int) -> Vector:
    sides = model.h[-count:]
    model.G = csr_array(model.G[:-count])
    model.h = model.h[:-count]
    model.cones = model.cones[:-1]
    return sides


def _ends_with_orthant(model: Model, count: int) -> bool:
    last = model.cones[-1] if model.cones else None
    return type(last) is Nonnegative and last.dim == count
