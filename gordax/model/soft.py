"""Soft rows with their slacks written out, in SciPy, for files and reports."""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from .problem import INFINITY, Names


def with_slacks(
    fields: dict[str, Any], names: Names | None
) -> tuple[dict[str, Any], Names | None]:
    """The same problem with no `penalty`, and a variable for each limit that had one.

    Each is how far its row is past that limit. They follow the problem's own variables.
    """
    fields = dict(fields)
    if (penalty := fields.pop("penalty", None)) is None:
        return fields, names
    rows = []
    signs = []
    labels = []
    for side, sign, word in (("u", -1, "above"), ("l", 1, "below")):
        limit = fields.get(side, np.full(penalty.size, -sign * np.inf))
        for k in np.flatnonzero((penalty < INFINITY) & (-sign * limit < INFINITY)):
            rows.append(k)
            signs.append(sign)
            row = names.ranges[k] if names and names.ranges else f"C[{k}]"
            labels.append(f"{row}.{word}")
    n = fields["c"].size
    count = len(rows)
    places = np.array(rows, int), np.arange(count)
    slacks = csr_array((np.array(signs, float), places), shape=(penalty.size, count))
    fields["C"] = csr_array(hstack([fields["C"], slacks]))
    for name in {"P", "A", "G"} & fields.keys():
        height = n + count if name == "P" else fields[name].shape[0]
        fields[name] = fields[name].copy()
        fields[name].resize(height, n + count)
    fields["c"] = np.r_[fields["c"], penalty[places[0]]]
    fields["lb"] = np.r_[fields.get("lb", np.full(n, -np.inf)), np.zeros(count)]
    fields["ub"] = np.r_[fields.get("ub", np.full(n, np.inf)), np.full(count, np.inf)]
    if names is not None and names.columns:
        names = dataclasses.replace(names, columns=(*names.columns, *labels))
    return fields, names
