"""Each solver of the public sets: from a file to a status, an objective and times."""

# These peers are compiled extensions, without type information.
# pyright: reportAttributeAccessIssue=false

import gzip
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csc_matrix

import gordax as gx
from gordax.io.model import Model
from gordax.model import status_name

from .isolated import Record

if TYPE_CHECKING:
    import clarabel

    ClarabelCone = (
        clarabel.ZeroConeT
        | clarabel.NonnegativeConeT
        | clarabel.SecondOrderConeT
        | clarabel.PSDTriangleConeT
        | clarabel.ExponentialConeT
        | clarabel.PowerConeT
        | clarabel.GenPowerConeT
    )

MEMORY_MEGABYTES = 4000
"""What a solve may use."""

CLARABEL_SETTINGS: tuple[Record, ...] = (
    {},
    dict(
        tol_gap_abs=1e-10,
        tol_gap_rel=1e-10,
        tol_feas=1e-10,
        reduced_tol_gap_abs=1e-8,
        reduced_tol_gap_rel=1e-8,
        reduced_tol_feas=1e-8,
        max_step_fraction=0.8,
        max_iter=500,
    ),
    dict(chordal_decomposition_enable=False, static_regularization_constant=1e-7),
)
"""Tried in turn until one solves the file; only that run's time counts."""

# Clarabel keeps each entry of a PSD block's Hessian, with indices, several times over.
_BYTES_AN_ENTRY = 50
_STATUSES = dict(
    Solved="optimal",
    PrimalInfeasible="infeasible",
    DualInfeasible="unbounded",
    pinfeas="infeasible",
    dinfeas="unbounded",
)


def run_gordax(path: Path, settings: Record) -> Iterator[Record]:
    """Compile ahead, which also analyses the pattern, and then run once."""
    problem = _read(path)
    start = time.perf_counter()
    solver = gx.GordanNewton(**settings) if settings else None
    compiled = jax.jit(lambda: gx.solve(problem, solver, throw=False)).lower().compile()
    yield dict(compile_seconds=time.perf_counter() - start)
    start = time.perf_counter()
    solution = jax.block_until_ready(compiled())
    yield dict(
        seconds=time.perf_counter() - start,
        status=status_name(solution.status),
        objective=float(solution.objective),
        steps=int(solution.steps),
    )


def run_clarabel(path: Path, settings: Record) -> Iterator[Record]:
    """Clarabel's time is that of its setup and its solve."""
    import clarabel

    model = Model.of(_read(path))
    options = clarabel.DefaultSettings()
    for name, value in (settings | dict(verbose=False)).items():
        setattr(options, name, value)
    needed = _hessian_megabytes(model, options.chordal_decomposition_enable)
    if needed > MEMORY_MEGABYTES:
        yield dict(status="skipped", note=f"its PSD blocks need {needed:,.0f} MB")
        return
    data = clarabel_data(model)
    start = time.perf_counter()
    solution = clarabel.DefaultSolver(*data, options).solve()
    status = str(solution.status)
    if status == "AlmostSolved" and "reduced_tol_feas" in settings:
        status = "Solved"  # These reduced tolerances are the usual full ones.
    yield dict(
        seconds=time.perf_counter() - start,
        status=_STATUSES.get(status, status),
        objective=model.sense * (solution.obj_val + float(model.offset)),
        steps=solution.iterations,
    )


def run_qics(path: Path, settings: Record) -> Iterator[Record]:
    """A first run of two steps takes Numba's compilation."""
    import qics

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "problem.cbf")
        plain.write_bytes(gzip.decompress(path.read_bytes()))
        first = qics.io.read_cbf(str(plain))
        model = qics.io.read_cbf(str(plain))
    start = time.perf_counter()
    qics.Solver(first, verbose=0, max_iter=2).solve()
    yield dict(compile_seconds=time.perf_counter() - start)
    start = time.perf_counter()
    info = qics.Solver(model, verbose=0, **settings).solve()
    yield dict(
        seconds=time.perf_counter() - start,
        status=_STATUSES.get(info["sol_status"], info["sol_status"]),
        objective=float(info["p_obj"]),
        steps=int(info["num_iter"]),
    )


SOLVERS = dict(
    gordax=(run_gordax, ({},)),
    gordan=(run_gordax, (dict(finish=False),)),
    clarabel=(run_clarabel, CLARABEL_SETTINGS),
    qics=(run_qics, ({},)),
)
"""For each solver, how to run it and the settings to try."""


def clarabel_data(
    model: Model,
) -> tuple[csc_matrix, np.ndarray, csc_matrix, np.ndarray, list["ClarabelCone"]]:
    """The arguments of Clarabel's solver, with bounds as rows."""
    import clarabel

    identity = scipy.sparse.eye_array(len(model.c), format="csr")
    low = np.isfinite(model.lb)
    high = np.isfinite(model.ub)
    rows = scipy.sparse.vstack([model.A, -identity[low], identity[high], model.G])
    sides = np.concatenate([model.b, -model.lb[low], model.ub[high], model.h])
    cones = [
        clarabel.ZeroConeT(len(model.b)),
        clarabel.NonnegativeConeT(int(low.sum() + high.sum())),
        *map(_clarabel_cone, model.cones),
    ]
    P = csc_matrix(scipy.sparse.triu((model.P + model.P.T) / 2))
    return P, model.c, csc_matrix(rows), sides, cones


def _clarabel_cone(cone: gx.Cone) -> "ClarabelCone":
    import clarabel

    match type(cone).__name__:
        case "Nonnegative":
            return clarabel.NonnegativeConeT(cone.dim)
        case "SecondOrder":
            return clarabel.SecondOrderConeT(cone.dim)
        case "PSD":
            return clarabel.PSDTriangleConeT(cone.order)
        case "Exponential":
            return clarabel.ExponentialConeT()
        case "Power":
            return clarabel.PowerConeT(float(cone.alpha))
        case "GeneralisedPower":
            weights = np.asarray(cone.alpha).tolist()
            return clarabel.GenPowerConeT(weights, cone.dim - len(weights))
    raise ValueError(f"Clarabel has no {type(cone).__name__} cone.")


def _read(path: Path) -> gx.Problem:
    jax.config.update("jax_enable_x64", True)
    return gx.read(path, relax=True)


def _hessian_megabytes(model: Model, chordal: bool) -> float:
    used = (np.diff(model.G.indptr) > 0) | (model.h != 0)
    entries = 0
    start = 0
    for cone in model.cones:
        if isinstance(cone, gx.PSD):
            order = cone.order
            if chordal:
                order = _largest_clique(order, used[start : start + cone.dim])
            entries += (order * (order + 1) // 2) ** 2
        start += cone.dim
    return entries * _BYTES_AN_ENTRY / 1e6


def _largest_clique(order: int, used: np.ndarray) -> int:
    """The largest block left by a minimum-degree chordal decomposition."""
    graph = np.eye(order, dtype=bool)
    graph[np.tril_indices(order)] |= used
    graph = graph | graph.T
    largest = 0
    while len(graph) > largest:
        node = graph.sum(axis=0).argmin()
        clique = graph[node].copy()
        others = np.arange(len(graph)) != node
        graph[np.ix_(clique, clique)] = True
        graph = graph[np.ix_(others, others)]
        largest = max(largest, int(clique.sum()))
    return largest
