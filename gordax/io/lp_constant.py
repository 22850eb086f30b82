"""The objective's constant in an LP file, as the cost of a variable that is fixed at 1.

That is Gurobi's spelling, and every reader gets the same optimum from it.
"""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from .lp_words import GUROBI, head
from .model import Model
from .notes import Notes

CONSTANT = "Constant"


def folded(model: Model, lines: list[str]) -> Model:
    """The model without that variable, if Gurobi or gordax added it."""
    names = model.names
    if names is None or CONSTANT not in names.columns or len(names.columns) == 1:
        return model
    if not GUROBI.search(head(lines)) and not Notes.parse(lines, "\\").pairs(
        "constant"
    ):
        return model
    j = names.columns.index(CONSTANT)
    is_used = any(M[:, [j]].count_nonzero() for M in (model.P, model.A, model.G))
    if is_used or not model.lb[j] == model.ub[j] == 1:
        return model
    kept = np.arange(len(model.c)) != j
    columns = names.columns[:j] + names.columns[j + 1 :]
    return dataclasses.replace(
        model,
        c=model.c[kept],
        P=csr_array(model.P[kept][:, kept]),
        A=csr_array(model.A[:, kept]),
        G=csr_array(model.G[:, kept]),
        lb=model.lb[kept],
        ub=model.ub[kept],
        offset=model.offset + float(model.c[j]),
        names=dataclasses.replace(names, columns=columns),
    )
