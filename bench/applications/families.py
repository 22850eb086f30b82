"""Seeded batches of problems, with the units and scales that practice has.

Every member is strictly feasible, and so is its dual. The data are float64 arrays of
float32 values, so that both precisions solve the same problem.
"""

from types import EllipsisType
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Bool, Float

import gordax as gx

Data = dict[str, Float[np.ndarray, "..."]]
Index = EllipsisType | slice | np.ndarray | tuple[slice | np.ndarray, ...]

RANKS = dict(c=1, P=2, A=2, b=1, G=2, h=1, lb=1, ub=1)
"""The number of axes of a field that the members share."""
PENALTY = 1e6
"""A safety filter's price of a slack, which is meant to act as infinity."""
CONFLICTING = 0.2
"""The share of safety filters that are squeezed between two obstacles."""
GRAVITY = 9.81


class Family(NamedTuple):
    """A batch, and the loss `w @ x` that a user differentiates through each member."""

    data: Data
    """Fields of `gx.Problem`. Those that vary have a leading axis."""
    cones: list[gx.Cone] | None
    """Three-row second-order cones, or `None` for `Gx ≤ h`."""
    learned: dict[str, Bool[np.ndarray, "..."]]
    """The fields that are differentiated, each with a mask of the entries that count."""
    w: Float[np.ndarray, " n"]
    gap: float
    units: Float[np.ndarray, " n"]
    """Each variable's usual size, so that newtons do not drown radians in a norm."""

    @property
    def members(self) -> int:
        return next(len(v) for name, v in self.data.items() if self.varies(name))

    def varies(self, name: str) -> bool:
        return self.data[name].ndim > RANKS[name]

    def member(self, index: int) -> Data:
        return {k: v[index] if self.varies(k) else v for k, v in self.data.items()}

    def admissible(self, name: str, change: np.ndarray) -> np.ndarray:
        """The part of a change of a field, or of a gradient, that a user can make.

        It lies in the learned entries, keeps `P` symmetric, and keeps dependent
        equalities consistent. Leading axes are allowed.
        """
        change = np.where(self.learned[name], change, 0.0)
        if name == "P":
            return (change + change.swapaxes(-1, -2)) / 2
        if name == "b":
            conflicts = scipy.linalg.null_space(self.data["A"].T)
            return change - change @ conflicts @ conflicts.T
        return change


def family_of(
    data: dict[str, ArrayLike],
    learned: dict[str, Index],
    gap: float,
    units: ArrayLike = 1.0,
    cones: list[gx.Cone] | None = None,
) -> Family:
    """`learned` holds an index into one member's field, such as `...` for all of it."""

    def rounded(value: ArrayLike) -> np.ndarray:
        return np.asarray(value, np.float32).astype(float)

    data = {name: rounded(value) for name, value in data.items()}
    masks = {k: np.zeros(data[k].shape[-RANKS[k] :], bool) for k in learned}
    for name, index in learned.items():
        masks[name][index] = True
    units = units * np.ones(data["c"].shape[-1])
    w = np.random.default_rng(1).normal(size=units.size) / units
    return Family(data, cones, masks, rounded(w), gap, units)


def _directions(vectors: Float[np.ndarray, "*batch 3"]) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def safety_filter(
    members: int, obstacles: int = 6, seed: int = 0, *, linear: bool = False
) -> Family:
    """The acceleration of a drone nearest to a command, with a slack for each obstacle.

    Each row is `B̈ + 4Ḃ + 4B ≥ −slack` for the barrier `B = ‖offset‖² − radius²`.
    """
    rng = np.random.default_rng(seed)
    shape = (members, obstacles)
    radius = 0.5
    limit = 10.0
    away = _directions(rng.normal(size=(*shape, 3)))
    distance = rng.uniform(0.8, 4, (*shape, 1))
    velocity = 0.6 * rng.normal(size=(*shape, 3))
    squeezed = rng.random(members) < CONFLICTING
    opposite = _directions(0.05 * rng.normal(size=(members, 3)) - away[:, 0])
    away[squeezed, 1] = opposite[squeezed]
    distance[squeezed, :2] = rng.uniform(0.55, 0.8, (members, 2, 1))[squeezed]
    closing = rng.uniform(0.6, 1.5, (members, 2, 1))
    velocity[squeezed, :2] = -(closing * away[:, :2])[squeezed]
    offset = distance * away
    h = np.sum(2 * velocity**2 + 8 * offset * velocity + 4 * offset**2, axis=-1)
    command = 4 * rng.normal(size=(members, 3))
    ones = np.ones(obstacles)
    slacks = np.broadcast_to(np.eye(obstacles), (*shape, obstacles))
    data = dict(
        c=np.hstack([-command, np.full(shape, PENALTY * linear)]),
        P=np.diag(np.r_[1, 1, 1, PENALTY * (not linear) * ones]),
        G=-np.concatenate([2 * offset, slacks], axis=-1),
        h=h - 4 * radius**2,
        lb=np.r_[np.full(3, -limit), 0 * ones],
        ub=np.r_[np.full(3, limit), np.inf * ones],
    )
    return family_of(data, dict(c=np.s_[:3], G=np.s_[:, :3], h=...), gap=1e-2)


def mpc(members: int, horizon: int = 12, seed: int = 0) -> Family:
    """A crane moves its load to a target. Coasting keeps it inside its bounds.

    A stage holds the force (N), then the trolley's position (m) and speed, and the
    cable's angle (rad) and its rate. The target and the first state are learned.
    """
    rng = np.random.default_rng(seed)
    trolley = 500.0
    load = 200.0
    cable = 5.0
    period = 0.25
    flow = np.zeros((5, 5))
    flow[1, 2] = 1
    flow[3, 4] = 1
    flow[2, [0, 3]] = np.array([1, load * GRAVITY]) / trolley
    flow[4, [0, 3]] = -np.array([1, (trolley + load) * GRAVITY]) / (trolley * cable)
    push, drift = np.hsplit(scipy.linalg.expm(period * flow)[1:], [1])
    A = np.kron(np.eye(horizon), np.hstack([-push, np.eye(4)]))
    A -= np.kron(np.eye(horizon, k=-1), np.hstack([0 * push, drift]))
    first = rng.uniform(-1, 1, (members, 4)) * [2, 0.6, 0.02, 0.02]
    weights = np.tile([1e-5, 10, 1, 1e3, 10], horizon)
    limits = np.tile([1e3, 20, 1, 0.05, np.inf], horizon)
    positions = np.arange(5 * horizon) % 5 == 1
    data = dict(
        c=-rng.uniform(-3, 3, (members, 1)) * weights * positions,
        P=np.diag(weights),
        A=A,
        b=np.pad(first @ drift.T, ((0, 0), (0, 4 * horizon - 4))),
        lb=-limits,
        ub=limits,
    )
    units = np.tile([500, 2, 0.5, 0.02, 0.05], horizon)
    return family_of(data, dict(c=positions, b=np.s_[:4]), gap=0.2, units=units)


def portfolio(members: int, assets: int = 40, seed: int = 0) -> Family:
    """Long-only mean-variance weights, for daily returns with a market and 3 factors."""
    rng = np.random.default_rng(seed)
    aversion = 5.0
    exposures = rng.normal([1, 0, 0, 0], [0.3, 1, 1, 1], (members, assets, 4))
    exposures *= [1e-2, 4e-3, 3e-3, 2e-3]
    specific = rng.uniform(0.008, 0.025, (members, assets, 1)) ** 2 * np.eye(assets)
    data = dict(
        c=-rng.normal(4e-4, 4e-4, (members, assets)),
        P=aversion * (exposures @ exposures.swapaxes(1, 2) + specific),
        A=np.ones((1, assets)),
        b=np.ones(1),
        lb=np.zeros(assets),
    )
    return family_of(data, dict(c=..., P=...), gap=2e-6)


def _marginals(rows: int, columns: int) -> Float[np.ndarray, "sums cells"]:
    """Every row sum and column sum of a table. One follows from the others."""
    across = np.kron(np.eye(rows), np.ones(columns))
    return np.vstack([across, np.kron(np.ones(rows), np.eye(columns))])


def transport(members: int, depots: int = 6, shops: int = 8, seed: int = 0) -> Family:
    """Tonnes from depots to shops, at 0.1 a tonne-kilometre in a 500 km square."""
    rng = np.random.default_rng(seed)
    A = _marginals(depots, shops)
    sources = rng.uniform(0, 500, (members, depots, 1, 2))
    sinks = rng.uniform(0, 500, (members, 1, shops, 2))
    cost = 2 + 0.1 * np.linalg.norm(sources - sinks, axis=-1)
    plan = rng.lognormal(1, 0.5, (members, depots, 1))
    plan = plan * rng.lognormal(1, 0.5, (members, 1, shops))
    # Sums of these dyadic values are exact in float32, so the marginals agree.
    plan = np.ceil(plan.reshape(members, -1) * 256) / 256
    data = dict(c=cost.reshape(members, -1), A=A, b=plan @ A.T, lb=np.zeros(A.shape[1]))
    return family_of(data, dict(c=..., b=...), gap=30.0)


def assignment(members: int, side: int = 8, seed: int = 0) -> Family:
    """Match tracks to detections, by their distance in pixels."""
    rng = np.random.default_rng(seed)
    tracks = rng.uniform(0, [640, 480], (members, side, 2))
    detections = tracks + 60 * rng.normal(size=tracks.shape)
    cost = np.linalg.norm(tracks[:, :, None] - detections[:, None], axis=-1)
    data = dict(
        c=cost.reshape(members, -1),
        A=_marginals(side, side),
        b=np.ones(2 * side),
        lb=np.zeros(side**2),
    )
    return family_of(data, dict(c=...), gap=3.0)


def shortest_path(members: int, side: int = 5, seed: int = 0) -> Family:
    """From corner to corner of a grid of two-way streets, with times in seconds."""
    rng = np.random.default_rng(seed)
    nodes = np.eye(side**2)
    line = np.diff(np.eye(side), axis=1)
    streets = np.hstack([np.kron(np.eye(side), line), np.kron(line, np.eye(side))])
    A = np.hstack([streets, -streets])
    data = dict(
        c=rng.lognormal(np.log(60), 0.7, (members, A.shape[1])),
        A=A,
        b=nodes[-1] - nodes[0],
        lb=np.zeros(A.shape[1]),
    )
    return family_of(data, dict(c=...), gap=2.0)


def svm(members: int, samples: int = 40, features: int = 5, seed: int = 0) -> Family:
    """Weights, bias and hinge losses, for learned features that are not standardised."""
    rng = np.random.default_rng(seed)
    price = 10.0
    labels = np.resize([1.0, -1.0], samples)[:, None]
    scales = np.geomspace(0.3, 30, features)
    points = rng.normal(1 + 0.4 * labels, 1, (members, samples, features)) * scales
    rest = np.tile(np.hstack([labels, np.eye(samples)]), (members, 1, 1))
    data = dict(
        c=np.r_[np.zeros(features + 1), np.full(samples, price)],
        P=np.diag(np.r_[np.ones(features), np.zeros(samples + 1)]),
        G=-np.concatenate([labels * points, rest], axis=-1),
        h=-np.ones(samples),
        lb=np.r_[np.full(features + 1, -np.inf), np.zeros(samples)],
    )
    units = np.r_[1 / scales, np.ones(samples + 1)]
    return family_of(data, dict(G=np.s_[:, :features]), gap=0.5, units=units)


def lasso(members: int, features: int = 20, seed: int = 0) -> Family:
    """Coefficients and bounds on their sizes, for correlated features in mixed units."""
    rng = np.random.default_rng(seed)
    samples = 5 * features
    eye = np.eye(features)
    scales = np.geomspace(0.3, 30, features)
    common = rng.normal(size=(members, samples, 1))
    X = (rng.normal(size=(members, samples, features)) + common) * scales
    truth = rng.normal(size=(members, features)) * (
        rng.random((members, features)) < 0.3
    )
    y = X @ (10 * truth / scales)[..., None] + 5 * rng.normal(size=common.shape)
    price = rng.uniform(100, 1000, (members, 1)) * np.ones(features)
    data = dict(
        c=np.hstack([-np.sum(X * y, axis=1), price]),
        P=np.pad(X.swapaxes(1, 2) @ X, ((0, 0), (0, features), (0, features))),
        G=np.block([[eye, -eye], [-eye, -eye]]),
        h=np.zeros(2 * features),
    )
    return family_of(data, dict(c=...), gap=100.0, units=np.tile(10 / scales, 2))


def contact(members: int, contacts: int = 4, seed: int = 0) -> Family:
    """The forces (N) under a pushed crate over one time step, by Gauss's principle.

    Each foot has a normal and two tangential forces, and sticks, slides or lifts. The
    free acceleration and the coefficients of friction are learned.
    """
    rng = np.random.default_rng(seed)
    n = 3 * contacts
    radius = 0.3
    height = 0.2
    gyration = 0.2
    softness = 0.1
    angles = 2 * np.pi * (np.arange(contacts) + 0.5) / contacts
    feet = np.c_[radius * np.cos(angles), radius * np.sin(angles), 0 * angles - height]
    axes = np.eye(3)[[2, 0, 1]]
    J = np.vstack([np.hstack([axes, np.cross(foot, axes) / gyration]) for foot in feet])
    mass = rng.lognormal(np.log(10), 0.7, (members, 1, 1))
    free = rng.normal(size=(members, 6)) * [4, 4, 2, 4, 4, 2]
    free[:, 2] -= GRAVITY
    normal = np.arange(n) % 3 == 0
    friction = np.where(normal, rng.uniform(0.2, 1, (members, 1)), 1)
    data = dict(
        c=free @ J.T,
        P=(J @ J.T + softness * np.eye(n)) / mass,
        G=-friction[..., None] * np.eye(n),
        h=np.zeros(n),
    )
    cones: list[gx.Cone] = [gx.SecondOrder(3)] * contacts
    return family_of(data, dict(c=..., G=np.diag(normal)), gap=2.0, cones=cones)
