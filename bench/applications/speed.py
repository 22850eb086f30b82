"""The sparse families against PIQP and Moreau: `python -m bench.applications.speed`.

Each solver runs at its default settings, in float64; gordax under plain `jit(vmap(...))`.
The gradient is that of a linear loss in the data that vary. A last table has control
problems of two horizons.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float, PyTree

import gordax as gx

from ..timing import Timing, machine, measure, table
from .structured import STRUCTURED, Fields, Structured, mpc

Varied = dict[str, Array]
"""The fields that differ among the members."""
Member = Callable[[Varied], Float[Array, " n"]]


def gordax_member(family: Structured) -> Member:
    return lambda varied: gx.solve(gx.Problem(**family.shared, **varied), throw=False).x


def moreau_member(family: Structured) -> Member:
    import moreau
    import moreau.jax

    first = family.member(0)
    n = first["c"].size
    p = first["b"].size
    lb = first["lb"]
    ub = first.get("ub", np.full(n, np.inf))
    low = np.isfinite(lb)
    high = np.isfinite(ub)
    eye = sp.eye(n, format="csr")
    A = sp.csr_array(sp.vstack([first["A"], -eye[low], eye[high]]))
    P = sp.csr_array(first.get("P", (n, n)))
    h = np.r_[-lb[low], ub[high]]
    solver = moreau.jax.Solver(
        n=n,
        m=A.shape[0],
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=A.indptr,
        A_col_indices=A.indices,
        cones=moreau.Cones(num_zero_cones=p, num_nonneg_cones=h.size),
    )

    def member(varied: Varied) -> Float[Array, " n"]:
        b = jnp.append(varied.get("b", first["b"]), h)
        return solver.solve(jnp.asarray(P.data), jnp.asarray(A.data), varied["c"], b).x

    return member


def piqp_batch(family: Structured) -> Callable[[], Float[np.ndarray, "members n"]]:
    """Its sparse solver, set up for each member."""
    import piqp

    n = family.varied["c"].shape[1]
    P = sp.csc_matrix(family.shared.get("P", (n, n)))
    A = sp.csc_matrix(family.shared["A"])

    def solve(d: Fields) -> np.ndarray:
        solver = piqp.SparseSolver()
        solver.setup(P, d["c"], A, d["b"], None, None, None, d["lb"], d.get("ub"))
        solver.solve()
        return solver.result.x.copy()

    return lambda: np.array([solve(family.member(k)) for k in range(family.members)])


def batched(family: Structured, member: Member, gradient: bool) -> jax.stages.Wrapped:
    w = np.random.default_rng(0).normal(size=family.varied["c"].shape[1])
    return jax.jit(
        jax.vmap(jax.grad(lambda varied: member(varied) @ w) if gradient else member)
    )


def objectives(family: Structured, x: Float[ArrayLike, "members n"]) -> np.ndarray:
    x = np.asarray(x)
    Px = (family.shared["P"] @ x.T).T if "P" in family.shared else 0
    return np.sum(x * (family.varied["c"] + Px / 2), axis=1)


def row(name: str, members: int, budget: float) -> list[str]:
    family = STRUCTURED[name](members)
    data = jax.device_put(family.varied)

    def timed(member: Member, gradient: bool) -> Timing[PyTree[Array]]:
        function = batched(family, member, gradient)
        return measure(lambda: function(data), budget)

    ours = gordax_member(family)
    theirs = moreau_member(family)
    solve = timed(ours, False)
    piqp = measure(piqp_batch(family), budget)
    gradient = timed(ours, True)
    moreau = timed(theirs, True)
    ratios = objectives(family, solve.result) / objectives(family, piqp.result)
    cells = [name, str(family.varied["c"].shape[1])]
    for pair in ((solve, piqp), (gradient, moreau)):
        cells += [f"{1e3 * run.median / members:.2f}" for run in pair]
        cells.append(f"{pair[1].median / pair[0].median:.2f}")
    cells.append(f"{solve.first:.1f} / {gradient.first:.1f}")
    return [*cells, f"{np.max(np.abs(ratios - 1)):.0e}"]


def growth(horizon: int, budget: float) -> list[float]:
    family = mpc(8, horizon)
    data = jax.device_put(family.varied)
    compiled = batched(family, gordax_member(family), True).lower(data).compile()
    time = measure(lambda: compiled(data), budget).median / family.members
    return [horizon, 1e3 * time, compiled.memory_analysis().temp_size_in_bytes / 1e6]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=32)
    parser.add_argument("--budget", type=float, default=2, help="seconds of repeats")
    parser.add_argument("--families", nargs="*", choices=STRUCTURED, default=STRUCTURED)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = [
        "Family",
        "Variables",
        "Solve, ms",
        "PIQP",
        "Gain",
        "With gradient, ms",
        "Moreau",
        "Gain",
        "First calls, s",
        "Objective against PIQP's",
    ]
    print(
        table(
            header, (row(k, options.members, options.budget) for k in options.families)
        )
    )
    short = np.array(growth(40, options.budget))
    long = np.array(growth(400, options.budget))
    rows = ([f"{v:.3g}" for v in figures] for figures in (short, long, long / short))
    print("\n" + table(["Horizon", "With gradient, ms", "XLA's buffers, MB"], rows))
    print(f"\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
