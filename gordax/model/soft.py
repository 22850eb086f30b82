"""Soft rows with their slacks written out, in SciPy, for files and reports."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from .problem import INFINITY
from .snapshot import Snapshot, height


class _Slack(NamedTuple):
    """How far a row of `C` is past one of its limits."""

    row: int
    sign: int
    """Its coefficient beside `Cx`."""
    name: str


def with_slacks(data: Snapshot) -> Snapshot:
    """The same problem with no `penalty`, and a variable for each limit that had one.

    They follow the problem's own variables.
    """
    if "penalty" not in data.fields:
        return data
    slacks = _slacks(data)
    n = data.n
    count = len(slacks)
    rows = np.array([slack.row for slack in slacks], int)
    signs = np.array([slack.sign for slack in slacks], float)

    fields = dict(data.fields)
    del fields["penalty"]
    for name, matrix in data.matrices.items():
        if name == "C":
            columns = csr_array(
                (signs, (rows, np.arange(count))), (height(matrix), count)
            )
            fields[name] = csr_array(hstack([matrix, columns]))
        else:
            wider = matrix.copy()
            wider.resize(n + count if name == "P" else height(matrix), n + count)
            fields[name] = wider
    vectors = data.vectors
    fields["c"] = np.r_[vectors["c"], vectors["penalty"][rows]]
    fields["lb"] = np.r_[vectors.get("lb", np.full(n, -np.inf)), np.zeros(count)]
    fields["ub"] = np.r_[vectors.get("ub", np.full(n, np.inf)), np.full(count, np.inf)]

    names = data.names
    if names.columns:
        labels = (slack.name for slack in slacks)
        names = dataclasses.replace(names, columns=(*names.columns, *labels))
    return data._replace(fields=fields, names=names)


def _slacks(data: Snapshot) -> list[_Slack]:
    penalty = data.vectors["penalty"]
    slacks = []
    for side, sign, word in (("u", -1, "above"), ("l", 1, "below")):
        if side not in data.fields:
            continue
        is_soft = (penalty < INFINITY) & (-sign * data.vectors[side] < INFINITY)
        for row in np.flatnonzero(is_soft).tolist():
            name = data.names.ranges[row] if data.names.ranges else f"C[{row}]"
            slacks.append(_Slack(row, sign, f"{name}.{word}"))
    return slacks
