"""A model as the named rows that MPS and LP files list."""

from typing import NamedTuple

from scipy.sparse import csr_array

from ..cones import Nonnegative, SecondOrder
from ..model.problem import Names
from ..trees import Indices
from . import quadratic
from .errors import Refusal
from .model import Model, Vector, entries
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
    names, sense = _complete(model), model.sense
    i, j, values = entries(model.P)
    H = Terms(sense * values, i, j).merged()
    cost = csr_array(sense * model.c[None])
    objective = _row("N", names.objective, cost, 0, -sense * model.offset)
    rows = [objective._replace(H=H if H.values.size else None)]
    rows += (
        _row("E", name, model.A, k, model.b[k])
        for k, name in enumerate(names.equalities)
    )
    start = 0
    for cone in model.cones:
        stop, given = start + cone.dim, names.inequalities
        if type(cone) is Nonnegative:
            rows += (
                _row("L", given[k], model.G, k, model.h[k]) for k in range(start, stop)
            )
        elif type(cone) is SecondOrder:
            rows.append(_quadratic_row(given[start], model, slice(start, stop), format))
        else:
            raise Refusal(
                f"{format} cannot hold the cone {type(cone).__name__}; use .cbf"
            )
        start = stop
    return names, rows


def _row(kind: str, name: str, matrix: csr_array, k: int, side: float) -> Row:
    span = slice(matrix.indptr[k], matrix.indptr[k + 1])
    return Row(kind, name, matrix.indices[span], matrix.data[span], float(side))


def _quadratic_row(name: str, model: Model, span: slice, format: str) -> Row:
    G, h = csr_array(model.G[span]), model.h[span]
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
    for field, letter, vector in (
        ("columns", "x", model.c),
        ("equalities", "e", model.b),
        ("inequalities", "g", model.h),
    ):
        given, count = getattr(names, field), len(vector)
        if len(given) not in (0, count):
            raise Refusal(f"there are {len(given)} names for {count} {field}")
        lists.append(given or tuple(invent(f"{letter}{k}") for k in range(count)))
    return Names(names.problem, names.objective or invent("cost"), *lists)
