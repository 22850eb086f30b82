"""The peers that run outside XLA: Moreau, diffcp and PIQP. All compute in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import gordax as gx

from .entries import Answer, Entry, Gradient, Inputs, gradient_of, spread
from .families import Data, Family

if TYPE_CHECKING:
    import moreau

Packed = dict[str, np.ndarray | scipy.sparse.csc_matrix]
"""One member, as diffcp or PIQP takes it."""


class ConeCounts(TypedDict):
    """The cones by SCS's letters: zero, linear, second-order, semidefinite, exponential."""

    z: int
    l: int
    q: list[int]
    s: list[int]
    ep: int


def moreau_entries(family: Family, method: str) -> Iterator[Entry]:
    """Moreau's own JAX solver; a loop uses the one that takes warm starts."""
    import moreau
    import moreau.jax

    n = family.n
    cones = _cone_counts(family)
    if method == "auto" and not (family.polyhedral and family.quadratic):
        return  # It would choose its interior-point method, which has its own entry.
    m = cones["z"] + sum(cone.dim for cone in family.cones)
    shape = dict(
        n=n,
        m=m,
        P_row_offsets=np.arange(n + 1) * n * family.quadratic,
        P_col_indices=np.tile(np.arange(n), n * family.quadratic),
        A_row_offsets=np.arange(m + 1) * n,
        A_col_indices=np.tile(np.arange(n), m),
        cones=moreau.Cones(
            num_zero_cones=cones["z"],
            num_nonneg_cones=cones["l"],
            so_cone_dims=cones["q"],
            num_exp_cones=cones["ep"],
            psd_dims=cones["s"],
        ),
    )

    def settings(tolerance: float) -> moreau.Settings:
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        ipm = moreau.IPMSettings(**dict.fromkeys(names, tolerance))
        # The active-set method needs more than the default of 200 steps at n = 100.
        return moreau.Settings(solver=method, ipm_settings=ipm, max_iter=10_000)

    def pack(data: Data) -> Inputs:
        A, b = _stacked(data)
        P = data.get("P", A[..., :0, :])
        flat = {k: v.reshape(*v.shape[:-2], -1) for k, v in dict(P=P, A=A).items()}
        return jax.tree.map(jnp.asarray, flat | dict(c=data["c"], b=b))

    @functools.cache
    def compiled(tolerance: float) -> tuple[jax.stages.Wrapped, Gradient | None]:
        solver = moreau.jax.Solver(**shape, settings=settings(tolerance))
        point = spread(family, lambda d, _: solver.solve(*map(d.get, "PAcb")).x, None)
        return jax.jit(point), gradient_of(family, point)

    if family.mode == "loop":
        yield _moreau_loop(shape, settings)
        return
    yield Entry(
        "",
        pack,
        lambda inputs, tolerance: (compiled(tolerance)[0](inputs, tolerance), None),
        lambda inputs, tolerance: compiled(tolerance)[1](inputs, tolerance),
    )


def _moreau_loop(
    shape: dict[str, "int | np.ndarray | moreau.Cones"],
    settings: Callable[[float], "moreau.Settings"],
) -> Entry:
    import moreau

    solvers: dict[float, moreau.CompiledSolver] = {}

    def solve(data: Data, tolerance: float) -> Answer:
        A, sides = _stacked(data)
        if tolerance not in solvers:
            # A control problem's matrices are mostly zeros, which Moreau can use.
            matrices = dict(
                P=scipy.sparse.csr_array(data["P"]), A=scipy.sparse.csr_array(A)
            )
            offsets = {f"{k}_row_offsets": v.indptr for k, v in matrices.items()}
            columns = {f"{k}_col_indices": v.indices for k, v in matrices.items()}
            pattern = shape | offsets | columns
            solvers[tolerance] = moreau.CompiledSolver(
                **pattern, settings=settings(tolerance)
            )
            solvers[tolerance].setup(matrices["P"].data, matrices["A"].data)
        points = []
        last = None
        for c, b in zip(data["c"], sides, strict=True):
            solution = solvers[tolerance].solve(c[None], b[None], warm_start=last)
            points.append(np.ravel(solution.x))
            last = solution.to_warm_start()
        return points, None

    return Entry("warm", lambda data: data, solve, None)


def diffcp_entries(family: Family) -> Iterator[Entry]:
    """Only its `lpgd` mode takes a `P`, and that gives just a diagonal for its gradient."""
    if family.mode != "loop":
        modes = ["lpgd"] if family.quadratic else ["dense", "lsqr"]
        # Through Clarabel, its gradient of an SDP is far from finite differences.
        ways = ["SCS"] if _cone_counts(family)["s"] else ["Clarabel", "SCS"]
        yield from (_diffcp_entry(family, way, mode) for mode in modes for way in ways)


def _diffcp_entry(family: Family, method: str, mode: str) -> Entry:
    import diffcp

    cones = _cone_counts(family)
    rows = np.arange(cones["z"] + sum(cone.dim for cone in family.cones))
    if cones["s"]:  # diffcp lists a triangle by rows.
        (order,) = cones["s"]
        i, j = np.triu_indices(order)
        rows[cones["z"] :] = cones["z"] + j * (j + 1) // 2 + i

    def pack(data: Data) -> Inputs:
        def member(fields: Data) -> Packed:
            A, b = _stacked(fields)
            packed = dict(A=scipy.sparse.csc_matrix(A[rows]), b=b[rows], c=fields["c"])
            if "P" in fields:
                packed["P"] = scipy.sparse.csc_matrix(fields["P"])
            return packed

        return [member(fields) for fields in _each(family, data)]

    def arguments(
        members: list[Packed], tolerance: float
    ) -> dict[str, list | str | float]:
        lists = {f"{k}s": [fields[k] for fields in members] for k in members[0]}
        options = dict(eps=tolerance)
        if method == "Clarabel":
            options = dict.fromkeys(
                ("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance
            )
        return dict(
            **lists, cone_dicts=[cones] * len(members), solve_method=method, **options
        )

    def solve(members: list[Packed], tolerance: float) -> Answer:
        return diffcp.solve_only_batch(**arguments(members, tolerance))[0], None

    def gradient(members: list[Packed], tolerance: float) -> list[Packed]:
        keywords = arguments(members, tolerance)
        xs, ys, _, _, adjoint = diffcp.solve_and_derivative_batch(**keywords, mode=mode)
        zeros = [0 * y for y in ys]
        options = dict(tau=1e-3, rho=0.0, return_dP=True) if mode == "lpgd" else {}
        parts = adjoint([2 * x for x in xs], zeros, zeros, **options)
        return [
            dict(zip("AbcP", fields, strict=False))
            for fields in zip(*parts, strict=True)
        ]

    return Entry(f"{method}, {mode}", pack, solve, gradient, 800 // family.n)


def piqp_entries(family: Family) -> Iterator[Entry]:
    """One solver object takes the members in turn, and is told only what changes."""
    import piqp

    def pack(data: Data) -> Inputs:
        def member(fields: Data) -> Packed:
            fields = dict(P=np.zeros((family.n, family.n))) | fields
            return {
                k.replace("h", "h_u"): np.asfortranarray(v) for k, v in fields.items()
            }

        members = [member(fields) for fields in _each(family, data)]
        return members[0], [
            {k: v for k, v in m.items() if family.varies(k)} for m in members
        ]

    solver = piqp.DenseSolver()
    ready = False

    def solve(inputs: tuple[Packed, list[Packed]], tolerance: float) -> Answer:
        nonlocal ready
        for name in ("abs", "rel", "duality_gap_abs", "duality_gap_rel"):
            setattr(solver.settings, f"eps_{name}", tolerance)
        if not ready:
            solver.setup(**inputs[0])
            ready = True
        points = []
        steps = []
        for changes in inputs[1]:
            solver.update(**changes)
            solver.solve()
            points.append(solver.result.x.copy())
            steps.append(solver.result.info.iter)
        return points, steps

    if family.polyhedral:
        yield Entry("", pack, solve, None)


def _each(family: Family, data: Data) -> list[Data]:
    if data["c"].ndim == 1:
        return [data]
    return [family.members(data, k) for k in range(len(data["c"]))]


def _stacked(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The equalities above the cone rows."""
    matrix = np.concatenate([data["A"], data["G"]], axis=-2)
    return matrix, np.concatenate([data["b"], data["h"]], axis=-1)


def _cone_counts(family: Family) -> ConeCounts:
    def of(kind: type) -> list[gx.Cone]:
        return [cone for cone in family.cones if isinstance(cone, kind)]

    return ConeCounts(
        z=family.equalities,
        l=sum(cone.dim for cone in of(gx.Nonnegative)),
        q=[cone.dim for cone in of(gx.SecondOrder)],
        s=[cone.order for cone in of(gx.PSD)],
        ep=len(of(gx.Exponential)),
    )
