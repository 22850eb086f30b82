"""A model as the named rows that MPS and LP files list."""

from collections.abc import Iterator
from typing import NamedTuple

from scipy.sparse import csr_array

from ..cones import Nonnegative, SecondOrder
from ..model.problem import Names
from ..shapes import Indices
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
    rows = [_objective(model, names.objective)]
    for k, name in enumerate(names.equalities):
        rows.append(Row("E", name, *row_entries(model.A, k), float(model.b[k])))
    rows.extend(_inequalities(model, names.inequalities, format))
    return names, rows


def _objective(model: Model, name: str) -> Row:
    i, j, values = entries(model.P)
    H = Terms(model.sense * values, i, j).merged()
    columns, costs = row_entries(csr_array(model.sense * model.c[None]), 0)
    side = float(-model.sense * model.offset)
    return Row("N", name, columns, costs, side, H if H.values.size else None)


def _inequalities(model: Model, names: tuple[str, ...], format: str) -> Iterator[Row]:
    start = 0
    for cone in model.cones:
        stop = start + cone.dim
        if type(cone) is Nonnegative:
            for k in range(start, stop):
                yield Row("L", names[k], *row_entries(model.G, k), float(model.h[k]))
        elif type(cone) is SecondOrder:
            yield _quadratic_row(names[start], model, slice(start, stop), format)
        else:
            raise Refusal(
                f"{format} cannot hold the cone {type(cone).__name__}; use .cbf"
            )
        start = stop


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

    def filled(field: str, letter: str, count: int) -> tuple[str, ...]:
        stated = getattr(names, field)
        if len(stated) not in (0, count):
            raise Refusal(f"there are {len(stated)} names for {count} {field}")
        return stated or tuple(invent(f"{letter}{k}") for k in range(count))

    return Names(
        names.problem,
        names.objective or invent("cost"),
        columns=filled("columns", "x", len(model.c)),
        equalities=filled("equalities", "e", len(model.b)),
        inequalities=filled("inequalities", "g", len(model.h)),
    )
