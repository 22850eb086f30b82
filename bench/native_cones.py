"""Native cones beside their lifted forms in Clarabel, and beside QICS.

Run `python -m bench.native_cones`. The peers' times leave out modelling.
"""

import sys

import cvxpy as cp
import jax
import numpy as np

import gordax as gx

from .timing import machine, measure, table


def clarabel(objective, *constraints):
    def run():
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        value = problem.solve(cp.CLARABEL)
        stats = problem.solver_stats
        return value, stats.num_iters, stats.solve_time

    return "Clarabel", run


def epigraph(cone, F, h, c=0):
    """Minimise `t + cᵀx` subject to `(t, h + Fx) ∈ cone`."""
    G = -np.block([[1, np.zeros(F.shape[1])], [np.zeros((len(F), 1)), F]])
    c = np.r_[1, c + np.zeros(F.shape[1])]
    return dict(c=c, G=G, h=np.r_[0, h], cones=[cone])


def nuclear_norm(rng, rows=20, columns=40, n=50):
    F = rng.normal(size=(rows * columns, n))
    h = rng.normal(size=rows * columns)
    W = cp.reshape(h + F @ cp.Variable(n), (rows, columns), order="C")
    data = epigraph(gx.Dual(gx.SpectralNorm(rows, columns)), F, h)
    return f"nuclear norm, {rows} × {columns}", data, clarabel(cp.normNuc(W))


def log_determinant(rng, order=25, n=75):
    """D-optimal design, with a price on each experiment."""
    V = rng.normal(size=(n, order))
    x = cp.Variable(n, nonneg=True)
    F = np.vstack([np.zeros(n), gx.svec(V[:, :, None] * V[:, None, :]).T])
    data = epigraph(gx.LogDeterminant(order), F, np.eye(len(F))[0], 1)
    data["G"][0] = -data["G"][0]
    data["lb"] = np.r_[-np.inf, np.zeros(n)]
    lifted = clarabel(cp.sum(x) - cp.log_det(V.T @ cp.diag(x) @ V))
    return f"log-determinant, order {order}", data, lifted


def relative_entropy(rng, size=1000, n=50):
    F = rng.normal(size=(2 * size, n))
    h = rng.uniform(0.5, 2, 2 * size)
    w = h + F @ cp.Variable(n)
    lifted = clarabel(cp.sum(cp.rel_entr(w[:size], w[size:])))
    return f"relative entropy, {size}", epigraph(gx.RelativeEntropy(size), F, h), lifted


def quantum_relative_entropy(rng, order=15):
    """The nearest tridiagonal correlation matrix."""
    import qics

    root = rng.normal(size=(order, order))
    identity = np.eye(order)
    X = root @ root.T / order + 0.1 * identity
    bands = identity[:-1, :, None] * identity[1:, None, :]
    bands += bands.transpose(0, 2, 1)

    def stated(cone, pack):
        F = np.array([np.r_[pack(0 * band), pack(band)] for band in bands]).T
        return epigraph(cone, F, np.r_[pack(X), pack(identity)])

    def run():
        data = stated(qics.cones.QuantRelEntr(order), np.ravel)
        data |= dict(c=data["c"][:, None], h=data["h"][:, None])
        info = qics.Solver(qics.Model(**data), verbose=0).solve()
        return info["p_obj"], info["num_iter"], info["solve_time"]

    data = stated(gx.QuantumRelativeEntropy(order), gx.svec)
    return f"quantum relative entropy, order {order}", data, ("QICS", run)


CASES = (nuclear_norm, log_determinant, relative_entropy, quantum_relative_entropy)


def row(case):
    name, data, (peer, run) = case(np.random.default_rng(0))
    problem = gx.Problem(**data)
    ours = measure(lambda: gx.solve(problem), budget=0.3)
    value, steps, seconds = min(run(), run(), key=lambda result: result[2])
    difference = abs(ours.result.objective - value) / abs(value)
    return [
        *(
            name,
            int(ours.result.steps),
            f"{ours.median:.3f}",
            f"{ours.first - ours.median:.0f}",
        ),
        *(peer, steps, f"{seconds:.3f}", f"{difference:.0e}"),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    chosen = [case for case in CASES if case.__name__ in sys.argv[1:]] or CASES
    header = ["problem", "steps", "s", "compile s", "peer", "steps", "s", "difference"]
    print(table(header, map(row, chosen)))
