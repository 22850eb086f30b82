"""Writing the Conic Benchmark Format, with free variables and all else as rows."""

import functools

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ..trees import Indices
from . import cbf_cones
from .cbf_cones import QICS_ONLY, VERSION_4, Domain
from .errors import Refusal
from .model import Model, Vector, entries, starts
from .notes import Notes
from .numbers import spell
from .symmetric import from_svec


def write(model: Model) -> list[str]:
    if model.P.nnz:
        raise Refusal("CBF cannot hold a quadratic objective; use .qps")
    notes = Notes("#")
    model = notes.flatten(model, equalities=False)
    domains = [cbf_cones.domain_of(cone) for cone in model.cones]
    qics = any(domain.kind in QICS_ONLY for domain in domains)
    if qics:  # It reads no PSDCON.
        domains = [Domain("SVECPSD", d.dim) if d.kind == "PSD" else d for d in domains]
    # The literal images are permutations, so their transposes undo them.
    image = functools.cache(lambda domain: cbf_cones.image(domain, True, qics))
    ends = starts([domain.dim for domain in domains])
    undo = cbf_cones.stack([*map(image, domains)], ends[:-1].tolist(), len(model.h)).T
    matrix = csr_array(-(undo @ model.G))
    constant = np.asarray(undo @ model.h)

    is_psd = np.array([domain.kind == "PSD" for domain in domains], bool)
    for position in np.flatnonzero(is_psd).tolist():
        notes.add("position", position)
    in_psd = np.repeat(is_psd, np.diff(ends))
    blocks = [domain for domain in domains if domain.kind != "PSD"]
    blocks += [Domain("L=", len(model.b))] if len(model.b) else []
    A = csr_array(scipy.sparse.vstack([matrix[~in_psd], model.A]))
    b = np.concatenate([constant[~in_psd], -model.b]) * (-1 if qics else 1)
    sizes = np.diff(ends)[is_psd]
    n = len(model.c)
    tables, kinds = _power_tables(blocks)

    version = "4" if any(domain.kind in VERSION_4 for domain in domains) else "3"
    lines = [*notes.lines(), "VER", version, *tables]
    lines += ["", "OBJSENSE", "MIN" if model.sense == 1 else "MAX"]
    lines += ["", "VAR", f"{n} 1", f"F {n}"]
    if len(sizes):
        orders = from_svec(sizes, np.zeros(len(sizes)))[1]
        lines += ["", "PSDCON", str(len(orders)), *map(str, orders)]
    if blocks:
        lines += ["", "CON", f"{len(b)} {len(blocks)}", *kinds]
    lines += _table("OBJACOORD", *_nonzeros(model.sense * model.c))
    if model.offset:
        lines += ["", "OBJBCOORD", spell(model.sense * model.offset)]
    if blocks:
        lines += _table("ACOORD", *entries(A)) + _table("BCOORD", *_nonzeros(b))
    if len(sizes):
        rows, columns, values = entries(csr_array(matrix[in_psd]))
        which, *entry = _in_matrices(sizes, rows, values)
        lines += _table("HCOORD", which, columns, *entry)
        lines += _table("DCOORD", *_in_matrices(sizes, *_nonzeros(constant[in_psd])))
    return lines


def _power_tables(blocks: list[Domain]) -> tuple[list[str], list[str]]:
    """The sections that list the power cones' parameters, and a line for each block."""
    tables: dict[str, dict[tuple[float, ...], int]] = {"POW": {}, "POW*": {}}
    lines = []
    kinds = []
    for kind, dim, alpha in blocks:
        if alpha:
            kind = f"@{tables[kind].setdefault(alpha, len(tables[kind]))}:{kind}"
        kinds.append(f"{kind} {dim}")
    for kind, table in tables.items():
        if table:
            lines += ["", f"{kind}CONES", f"{len(table)} {sum(map(len, table))}"]
            for alpha in table:
                lines += [str(len(alpha)), *map(spell, alpha)]
    return lines, kinds


def _in_matrices(
    sizes: Indices, rows: Indices, values: Vector
) -> tuple[Indices, Indices, Indices, Vector]:
    """Rows of stacked `svec`s as the entries of lower triangles."""
    ends = starts(sizes)
    which = np.searchsorted(ends, rows, side="right") - 1
    i, j, values = from_svec(rows - ends[which], values)
    return which, j, i, values


def _nonzeros(vector: Vector) -> tuple[Indices, Vector]:
    return np.flatnonzero(vector), vector[vector != 0]


def _table(keyword: str, *columns: np.ndarray) -> list[str]:
    *indices, values = (column.tolist() for column in columns)
    texts = [*(map(str, column) for column in indices), map(spell, values)]
    return ["", keyword, str(len(values)), *map(" ".join, zip(*texts, strict=True))]
