"""Control problems: an unstable plant in two forms, a battery, and a public set."""

from pathlib import Path

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .families import GRAVITY, Family, family_of


def _cart_pole(
    period: float,
) -> tuple[Float[np.ndarray, "4 1"], Float[np.ndarray, "4 4"]]:
    """The step of a 1 kg cart with an upright pole: position, angle, and their rates."""
    pole = 0.1
    length = 0.5
    flow = np.zeros((5, 5))
    flow[1, 3] = 1
    flow[2, 4] = 1
    flow[3, [0, 2]] = 1, -pole * GRAVITY
    flow[4, [0, 2]] = np.array([-1, (1 + pole) * GRAVITY]) / length
    push, drift = np.hsplit(scipy.linalg.expm(period * flow)[1:], [1])
    return push, drift


def _starts(members: int, seed: int) -> Float[np.ndarray, "members 4"]:
    return np.random.default_rng(seed).uniform(-1, 1, (members, 4)) * [1, 0.3, 1, 1]


def cart_pole(members: int, horizon: int = 30, seed: int = 0) -> Family:
    """A stage holds the force (N) and the state. The first state is learned."""
    push, drift = _cart_pole(0.05)
    A = np.kron(np.eye(horizon), np.hstack([-push, np.eye(4)]))
    A -= np.kron(np.eye(horizon, k=-1), np.hstack([0 * push, drift]))
    limits = np.tile([15, 2.4, np.inf, np.inf, np.inf], horizon)
    data = dict(
        c=np.zeros(5 * horizon),
        P=np.diag(np.tile([0.01, 1, 10, 0.1, 0.1], horizon)),
        A=A,
        b=np.pad(_starts(members, seed) @ drift.T, ((0, 0), (0, 4 * horizon - 4))),
        lb=-limits,
        ub=limits,
    )
    units = np.tile([5, 1, 0.2, 1, 1], horizon)
    return family_of(data, dict(b=np.s_[:4]), gap=1e-2, units=units)


def condensed(members: int, horizon: int = 30, seed: int = 0) -> Family:
    """The same plant, in the forces alone. Its instability spreads the cost's eigenvalues,
    so a large cost hides flat directions."""
    push, drift = _cart_pole(0.04)
    powers = [np.linalg.matrix_power(drift, k) for k in range(horizon + 1)]
    response = sum(
        np.kron(np.eye(horizon, k=-k), powers[k] @ push) for k in range(horizon)
    )
    weighted = np.tile([1, 10, 0.1, 0.1], horizon)[:, None] * response
    data = dict(
        c=_starts(members, seed) @ np.vstack(powers[1:]).T @ weighted,
        P=response.T @ weighted + 0.01 * np.eye(horizon),
        lb=np.full(horizon, -10.0),
        ub=np.full(horizon, 10.0),
    )
    return family_of(data, dict(c=...), gap=1e-2, units=5.0)


def battery(members: int, periods: int = 48, seed: int = 0) -> Family:
    """Charge (kW), discharge and store (kWh) over a day of prices, ending half full."""
    eye = np.eye(periods)
    hours = 24 / periods
    balance = [-0.92 * hours * eye, hours / 0.92 * eye, eye - np.eye(periods, k=-1)]
    wave = np.sin(2 * np.pi * (2 * np.arange(periods) / periods - 0.3))
    noise = np.random.default_rng(seed).normal(size=(members, periods))
    price = hours * (40 + 25 * wave + 8 * noise)
    wear = 2 * hours
    data = dict(
        c=np.hstack([price + wear, wear - price, 0 * price]),
        A=np.vstack([np.hstack(balance), np.eye(3 * periods)[-1]]),
        b=np.r_[200, np.zeros(periods - 1), 200],
        lb=np.zeros(3 * periods),
        ub=np.repeat([100, 100, 400], periods),
    )
    return family_of(
        data, dict(c=np.s_[: 2 * periods], b=np.s_[:1]), 100.0, units=100.0
    )


def public(path: Path) -> Family:
    """QPs stacked in a NumPy archive as `P`, `c`, `G` and `h`, such as the WHLIPBAL
    problems that Stéphane Caron gave to qpsolvers' `mpc_qpbenchmark`."""
    with np.load(path) as stored:
        return family_of({k: stored[k] for k in "PcGh"}, dict(c=...), gap=1e-2)
