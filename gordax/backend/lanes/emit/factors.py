"""Cholesky's factorisation and triangular solves.

Both make each row of a result from a row of a source, less multiples of the rows before it.
A few rows take the part of all earlier ones together, as a tile of a product.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.machine import Machine
from .arrays import Array, Index, Place, nest
from .ir import Function
from .products import Columns, Entry, accumulated
from .registers import Register

PANEL_ROWS = 4
_UNBLOCKED = 12
"""Up to this order, each row takes all earlier ones by itself."""

Finish = Callable[[Any, Entry, Any], Callable[[Register, Index], Register]]
"""From a row, its source and the first row not yet taken, to the last step of its entries."""


def _eliminate(
    code: Function,
    machine: Machine,
    x: Array,
    panel: Array,
    source: Entry,
    weight: Entry,
    finish: Finish,
    triangle: str | None,
) -> None:
    """`x[i] = finish(source[i] − Σ weight[i, k] · x[k])`, over `k < i`.

    If `x` is an "upper" or a "lower" `triangle`, most of its zeros are skipped.
    """
    n = x.shape[0]
    columns = Columns(machine, x, 4 if machine.registers >= 32 else 2)
    width = x.lanes * columns.width
    if triangle:
        for place in nest(code, x.shape):
            x[place] = 0

    def tiles(first: Any, after: Any) -> Any:
        start = first if triangle == "upper" else 0
        return columns.tiles(code, start, after if triangle == "lower" else None)

    def less(
        rows: list[Any], own: list[Index], start: Entry, span: Any
    ) -> list[Register]:
        totals = [start(i, j).spread(width) for i in rows for j in own]

        def left(k):
            return [weight(i, k) for i in rows]

        def right(k):
            return [x[k, j] for j in own]

        return accumulated(code, totals, span, left, right, subtract=True)

    def complete(first: Any, after: Any, start: Entry) -> None:
        for i in code.range(first, after):
            last_step = finish(i, start, first)
            for own in tiles(i, i + 1):
                for j, total in zip(
                    own, less([i], own, start, (first, i)), strict=True
                ):
                    x[i, j] = last_step(total, j)

    if n <= _UNBLOCKED:
        return complete(0, n, source)
    for first in code.range(0, n, PANEL_ROWS):
        rows = [(first + r).lesser(n - 1) for r in range(PANEL_ROWS)]
        for own in tiles(first, rows[-1] + 1):
            earliest = own[0].scalar(code) if triangle == "lower" else 0
            totals = iter(less(rows, own, source, (earliest, first)))
            for r in range(PANEL_ROWS):
                for j in own:
                    panel[r, j] = next(totals)
        complete(first, rows[-1] + 1, lambda i, j, first=first: panel[i - first, j])


def cholesky(
    code: Function, machine: Machine, upper: Array, a: Array, panel: Array
) -> None:
    """The upper factor, from the upper triangle. From a failed pivot on, rows are NaN."""
    for k in code.range(0, a.shape[0]):
        _factor(code, machine, upper.part(k), a.part(k), panel)


def _factor(code: Function, machine: Machine, u: Array, a: Array, panel: Array) -> None:
    def finish(i: Any, start: Entry, first: Any) -> Any:
        def column(k: Place) -> list[Register]:
            return [u[k, i]]

        own = [start(i, i).spread(u.lanes)]
        (square,) = accumulated(code, own, (first, i), column, column, subtract=True)
        pivot = (square > 0).select(square, np.nan).sqrt()
        scale = 1 / pivot

        def last_step(total: Register, j: Index) -> Register:
            place = j.register(code)
            return (place > i).select(total * scale, place.equals(i).select(pivot, 0))

        return last_step

    def source(i, j):
        return a[i, j]

    def weight(i, k):
        return u[k, i]

    _eliminate(code, machine, u, panel, source, weight, finish, "upper")


def substitution(
    code: Function, machine: Machine, out: Array, a: Array, *rest: Any
) -> None:
    """`a⁻¹b` for a triangle, where `rest` is `b`, a panel and flags. With no `b`, `a⁻¹`."""
    *given, panel, (lower, unit) = rest
    for k in code.range(0, a.shape[0]):
        x = out.part(k)
        triangle = a.part(k)
        b = given[0].part(k) if given else None
        if not lower:
            x = x.flipped(0)
            triangle = triangle.flipped(0, 1)
            b = b and b.flipped(0)
        _substitute(code, machine, x, triangle, b, panel, unit)


def _substitute(
    code: Function,
    machine: Machine,
    x: Array,
    lower: Array,
    b: Array | None,
    panel: Array,
    unit: bool,
) -> None:
    def source(i: Any, j: Any) -> Register:
        if b is not None:
            return b[i, j]
        return Index.of(j).register(code).equals(i).select(code.literal(1, x.dtype), 0)

    def finish(i: Any, *_: Any) -> Any:
        scale = 1 if unit else 1 / lower[i, i]
        return lambda total, _: total * scale

    shape = "lower" if b is None else None
    _eliminate(code, machine, x, panel, source, lambda i, k: lower[i, k], finish, shape)
