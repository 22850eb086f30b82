"""Larger families, whose matrices are sparse and shared. The cost is learned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

Fields = dict[str, np.ndarray | sp.sparray | sp.spmatrix]


class Structured(NamedTuple):
    shared: Fields
    """Fields of `gx.Problem`, with SciPy matrices."""
    varied: dict[str, Float[np.ndarray, "members _"]]
    gap: float
    """A gap at which a linear program has a useful gradient."""

    @property
    def members(self) -> int:
        return len(self.varied["c"])

    def member(self, index: int) -> Fields:
        return self.shared | {k: v[index] for k, v in self.varied.items()}


def mpc(
    members: int, horizon: int = 40, states: int = 9, inputs: int = 4
) -> Structured:
    """A marginally stable plant tracks a target, against gusts, with bounded inputs."""
    rng = np.random.default_rng(0)
    drift = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    drift /= np.abs(np.linalg.eigvals(drift)).max()
    now = np.c_[-0.3 * rng.normal(size=(states, inputs)), np.eye(states)]
    before = np.c_[np.zeros((states, inputs)), -drift]
    A = sp.kron(sp.eye(horizon), now, "csr")
    A += sp.kron(sp.eye(horizon, k=-1), before, "csr")
    A.eliminate_zeros()
    weights = np.tile(np.r_[np.full(inputs, 0.1), np.ones(states)], horizon)
    limits = np.tile(np.r_[np.full(inputs, 0.5), np.full(states, 20.0)], horizon)
    b = 0.05 * rng.normal(size=(members, horizon * states))
    b[:, :states] += rng.uniform(-2, 2, (members, states)) @ drift.T
    target = np.c_[np.zeros((members, inputs)), rng.normal(size=(members, states))]
    shared = dict(P=sp.diags_array(weights), A=A, lb=-limits, ub=limits)
    return Structured(shared, dict(c=-np.tile(target, horizon), b=b), 0.1)


def shortest_path(members: int, side: int = 14) -> Structured:
    """From corner to corner of a grid of one-way streets, with times in seconds."""
    line = sp.eye(side, side - 1, k=-1) - sp.eye(side, side - 1)
    A = sp.hstack(
        [sp.kron(sp.eye(side), line, "csr"), sp.kron(line, sp.eye(side), "csr")]
    )
    b = np.r_[-1, np.zeros(side**2 - 2), 1]
    c = np.random.default_rng(0).lognormal(np.log(60), 0.7, (members, A.shape[1]))
    return Structured(dict(A=A, b=b, lb=np.zeros(A.shape[1])), dict(c=c), 10.0)


def transport(members: int, side: int = 24) -> Structured:
    """Equal masses between two clouds of points, with every sum stated."""
    rng = np.random.default_rng(0)
    ones = np.ones((1, side))
    eye = sp.eye(side)
    A = sp.vstack([sp.kron(eye, ones, "csr"), sp.kron(ones, eye, "csr")])
    sources = rng.random((members, side, 1, 2))
    sinks = rng.random((members, 1, side, 2))
    c = np.sum((sources - sinks) ** 2, axis=-1).reshape(members, -1)
    shared = dict(A=A, b=np.full(2 * side, 1 / side), lb=np.zeros(side**2))
    return Structured(shared, dict(c=c), 1e-3)


def factor_model(members: int, assets: int = 600, factors: int = 12) -> Structured:
    """Long-only weights, and then their exposures, for daily returns."""
    rng = np.random.default_rng(0)
    aversion = 5.0
    loadings = rng.normal(size=(factors, assets))
    variances = np.r_[rng.uniform(0.008, 0.025, assets), np.full(factors, 3e-3)] ** 2
    A = np.block([[loadings, -np.eye(factors)], [np.ones(assets), np.zeros(factors)]])
    shared = dict(
        P=sp.diags_array(aversion * variances),
        A=sp.csr_array(A),
        b=np.r_[np.zeros(factors), 1],
        lb=np.r_[np.zeros(assets), np.full(factors, -np.inf)],
    )
    c = np.pad(-rng.normal(4e-4, 4e-4, (members, assets)), ((0, 0), (0, factors)))
    return Structured(shared, dict(c=c), 1e-5)


STRUCTURED: dict[str, Callable[..., Structured]] = {
    "mpc": mpc,
    "shortest-path": shortest_path,
    "transport": transport,
    "factor-model": factor_model,
}
