"""Writing the Conic Benchmark Format, with free variables and all else as rows."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse import csr_array

from ..shapes import Indices
from . import cbf_cones
from .cbf_cones import QICS_ONLY, VERSION_4, Domain
from .errors import Refusal
from .model import Model, Vector, entries, starts
from .notes import Notes
from .numbers import spell
from .symmetric import from_svec


class _Rows(NamedTuple):
    """The constraints `matrix @ x + constant ∈ domains`."""

    domains: list[Domain]
    matrix: csr_array
    constant: Vector


def write(model: Model) -> list[str]:
    if model.P.nnz:
        raise Refusal("CBF cannot hold a quadratic objective; use .qps")
    notes = Notes("#")
    model = notes.flatten(model, equalities=False)
    domains = [cbf_cones.domain_of(cone) for cone in model.cones]
    qics = any(domain.kind in QICS_ONLY for domain in domains)
    if qics:  # It reads no PSDCON.
        domains = [Domain("SVECPSD", d.dim) if d.kind == "PSD" else d for d in domains]
    for position, domain in enumerate(domains):
        if domain.kind == "PSD":
            notes.add("position", position)

    scalar, semidefinite = _split(_cone_rows(model, domains, qics))
    scalar = _with_equalities(scalar, model)
    if qics:
        scalar = scalar._replace(constant=-scalar.constant)
    version = "4" if any(domain.kind in VERSION_4 for domain in domains) else "3"
    return [
        *notes.lines(),
        "VER",
        version,
        *_declarations(model, scalar.domains, semidefinite.domains),
        *_objective(model),
        *_scalar_data(scalar),
        *_semidefinite_data(semidefinite),
    ]


def _cone_rows(model: Model, domains: list[Domain], qics: bool) -> _Rows:
    """The literal images are permutations, so their transposes undo them."""
    images = {d: cbf_cones.image(d, True, qics) for d in dict.fromkeys(domains)}
    offsets = starts([domain.dim for domain in domains])[:-1].tolist()
    undo = cbf_cones.stack([images[d] for d in domains], offsets, len(model.h)).T
    return _Rows(domains, csr_array(-(undo @ model.G)), np.asarray(undo @ model.h))


def _split(rows: _Rows) -> tuple[_Rows, _Rows]:
    """The rows of `CON`, and those of `PSDCON`."""
    is_psd = np.array([domain.kind == "PSD" for domain in rows.domains], bool)
    dims = np.array([domain.dim for domain in rows.domains], int)

    def part(is_kept: Bool[np.ndarray, " domains"]) -> _Rows:
        kept = np.repeat(is_kept, dims)
        domains = list(itertools.compress(rows.domains, is_kept))
        return _Rows(domains, csr_array(rows.matrix[kept]), rows.constant[kept])

    return part(~is_psd), part(is_psd)


def _with_equalities(rows: _Rows, model: Model) -> _Rows:
    if not len(model.b):
        return rows
    return _Rows(
        [*rows.domains, Domain("L=", len(model.b))],
        csr_array(scipy.sparse.vstack([rows.matrix, model.A])),
        np.concatenate([rows.constant, -model.b]),
    )


def _declarations(
    model: Model, scalar: list[Domain], semidefinite: list[Domain]
) -> list[str]:
    n = len(model.c)
    lines, kinds = _power_tables(scalar)
    lines += ["", "OBJSENSE", "MIN" if model.sense == 1 else "MAX"]
    lines += ["", "VAR", f"{n} 1", f"F {n}"]
    if semidefinite:
        orders = [math.isqrt(2 * domain.dim) for domain in semidefinite]
        lines += ["", "PSDCON", str(len(orders)), *map(str, orders)]
    if scalar:
        rows = sum(domain.dim for domain in scalar)
        lines += ["", "CON", f"{rows} {len(scalar)}", *kinds]
    return lines


def _objective(model: Model) -> list[str]:
    lines = _table("OBJACOORD", *_nonzeros(model.sense * model.c))
    if model.offset:
        lines += ["", "OBJBCOORD", spell(model.sense * model.offset)]
    return lines


def _scalar_data(rows: _Rows) -> list[str]:
    if not rows.domains:
        return []
    return [
        *_table("ACOORD", *entries(rows.matrix)),
        *_table("BCOORD", *_nonzeros(rows.constant)),
    ]


def _semidefinite_data(rows: _Rows) -> list[str]:
    if not rows.domains:
        return []
    sizes = np.array([domain.dim for domain in rows.domains])
    places, variables, values = entries(rows.matrix)
    which, i, j, values = _in_matrices(sizes, places, values)
    return [
        *_table("HCOORD", which, variables, i, j, values),
        *_table("DCOORD", *_in_matrices(sizes, *_nonzeros(rows.constant))),
    ]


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
    """The last column holds the values, and the others their indices."""
    *indices, values = columns
    texts = [map(str, column.tolist()) for column in indices]
    texts.append(map(spell, values.tolist()))
    return ["", keyword, str(len(values)), *map(" ".join, zip(*texts, strict=True))]
