"""Linear programs of one shape, each with a known fault or none."""

import numpy as np
from problems import clarabel_solve, random_data

import gordax as gx

N = 8
P = 3
M = 10
FAULTS = {
    "none": "optimal",
    "free variables": "optimal",
    "idle rows": "optimal",
    "repeated equality": "optimal",
    "no cost": "optimal",
    "badly scaled": "optimal",
    "fixed variable": "optimal",
    "opposed rows": "no_interior",
    "free ray": "no_interior",
    "crossed rows": "infeasible",
    "crossed bounds": "infeasible",
    "crossed equalities": "infeasible",
    "crossed rows and a ray": "infeasible",
    "crossed rows and a free ray": "infeasible",
    "ray": "unbounded",
    "line": "unbounded",
    "ray and opposed rows": "unbounded",
}
"""Each fault, with the status that a solve with a `gap` must give."""


def with_fault(fault, seed=0):
    rng = np.random.default_rng(seed)
    d = random_data(rng, [gx.Nonnegative(M)], N, P, bounds=True)
    c, A, b, G, h, lb, ub = (d[k] for k in ("c", "A", "b", "G", "h", "lb", "ub"))
    x = np.asarray(_inside(d))
    if fault == "free variables":
        lb[:] = -np.inf
        ub[:] = np.inf
    if fault == "idle rows":
        h[::3] = np.inf
    if fault == "no cost":
        c[:] = 0
    if fault == "badly scaled":
        rows = 10 ** rng.uniform(-3, 3, M)
        columns = 10 ** rng.uniform(-3, 3, N)
        d |= dict(c=c * columns, A=A * columns, G=rows[:, None] * G * columns)
        d |= dict(h=rows * h, lb=lb / columns, ub=ub / columns)
    if fault in ("repeated equality", "crossed equalities"):
        A[1] = A[0]
        b[1] = b[0] + (fault == "crossed equalities")
    if fault in ("fixed variable", "crossed bounds"):
        lb[0] = x[0]
        ub[0] = x[0] - (fault == "crossed bounds")
    if "ray" in fault or fault == "line":
        b -= A[:, 0] * x[0]
        h -= G[:, 0] * x[0]
        A[:, 0] = 0
        G[:, 0] = -np.abs(G[:, 0]) * (fault != "line")
        x[0] = 0
        lb[0] = -np.inf if fault == "line" else -1
        ub[0] = np.inf
        c[0] = 0 if "free ray" in fault else -1
    if "opposed rows" in fault or "crossed rows" in fault:
        G[0, 0] = 0
        G[1], h[0], h[1] = -G[0], G[0] @ x, -G[0] @ x - ("crossed" in fault)
    return d


def _inside(data):
    """A strictly feasible point: the mean of the vertices for a few random costs."""
    costs = np.random.default_rng(0).normal(size=(4, N))
    vertices = [clarabel_solve(data | dict(c=c)).x for c in (*costs, *-costs)]
    return np.mean(vertices, axis=0)
