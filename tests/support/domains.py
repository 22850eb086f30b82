"""The random families of Karimi and Tunçel's method, with a known status."""

import numpy as np


def linear(rng, m, kind="optimal"):
    """`Ax + b ≥ 0`, with `m / 3` variables."""
    n = m // 3
    A = rng.normal(size=(m, n))
    s = rng.uniform(0.1, 2, m)
    z = rng.uniform(0.1, 2, m)
    if kind in ("infeasible", "no primal interior", "both"):
        A[1] = -A[0]
        s[:2] = (0, 0 if kind == "no primal interior" else -1)
    if kind in ("unbounded", "no dual interior", "both"):
        A[:, 0] = np.abs(A[:, 0]) * (np.arange(m) >= m - 3)
        z[-3:] = 0
    if kind in ("dependent", "dependent and unbounded"):
        A[:, 0] = A[:, 1] - 2 * A[:, 2]
    c = A.T @ z - np.eye(n)[0] * ("unbounded" in kind or kind == "both")
    return dict(c=c, A=A, b=s - A @ rng.normal(size=n))


def exponential(rng, m):
    """Pairs of rows with `exp z ≤ t`, strictly feasible on both sides."""
    A = rng.normal(size=(m, m // 3))
    z = rng.normal(size=m // 2)
    s = np.c_[z, np.exp(z) + rng.uniform(0.1, 2, m // 2)].ravel()
    dual = (rng.uniform(0.1, 2, (m // 2, 2)) * [-1, 1]).ravel()
    return dict(c=A.T @ dual, A=A, b=s - A @ rng.normal(size=m // 3))
