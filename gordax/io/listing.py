"""A model as the named rows that MPS and LP files list."""

from typing import NamedTuple

from scipy.sparse import csr_array

from ..cones import Nonnegative, SecondOrder
from ..model.problem import Names
from ..trees import Indices
from . import quadratic
from .errors import Refusal
from .model import Model, Vector, entries, row_entries
from .quadratic import Terms


class Row(NamedTuple):
    """An equality (E), an upper limit (L), or the objective (N) less its `side`."""

    kind: str
    name: str
    columns: Indices
    values: Vector
    side: float
    H: Terms | None = None  # The upper triangle, for a term ½xᵀHx.


def listing(model: Model, format: str) -> tuple[Names, list[Row]]:
    """Every name, and the rows: the objective in the file's own sense, `A`, then `G`."""
    names = _complete(model)
    sense = model.sense
    i, j, values = entries(model.P)
    H = Terms(sense * values, i, j).merged()
    cost = row_entries(csr_array(sense * model.c[None]), 0)
    side = float(-sense * model.offset)
    b = model.b.tolist()
    h = model.h.tolist()
    rows = [Row("N", names.objective, *cost, side, H if H.values.size else None)]
    for k, name in enumerate(names.equalities):
        rows.append(Row("E", name, *row_entries(model.A, k), b[k]))
    start = 0
    for cone in model.cones:
        stop = start + cone.dim
        given = names.inequalities
        kind = type(cone)
        if kind is Nonnegative:
            for k in range(start, stop):
                rows.append(Row("L", given[k], *row_entries(model.G, k), h[k]))
        elif kind is SecondOrder:
            rows.append(_quadratic_row(given[start], model, slice(start, stop), format))
        else:
            raise Refusal(f"{format} cannot hold the cone {kind.__name__}; use .cbf")
        start = stop
    return names, rows


def _quadratic_row(name: str, model: Model, span: slice, format: str) -> Row:
    G = csr_array(model.G[span])
    h = model.h[span]
    try:
        H, columns, values, side = quadratic.from_cone(G, h, model.lb, model.ub)
    except Refusal as refusal:
        raise Refusal(
            f"{format} cannot hold the cone SecondOrder at row {span.start} of G, whose "
            f"quadratic row {refusal.cause}; use .cbf"
        ) from None
    return Row("L", name, columns, values, side, H.merged() if H.values.size else None)


def _complete(model: Model) -> Names:
    """The problem's names, with invented ones where it has none."""
    names = model.names or Names()
    taken = {names.objective, *names.equalities, *names.inequalities}

    def invent(name: str) -> str:
        return invent(name + "_") if name in taken else name

    lists = []
    vectors = dict(columns=model.c, equalities=model.b, inequalities=model.h)
    for letter, (field, vector) in zip("xeg", vectors.items(), strict=True):
        given = getattr(names, field)
        count = len(vector)
        if len(given) not in (0, count):
            raise Refusal(f"there are {len(given)} names for {count} {field}")
        lists.append(given or tuple(invent(f"{letter}{k}") for k in range(count)))
    return Names(names.problem, names.objective or invent("cost"), *lists)
