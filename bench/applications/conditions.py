"""One member's optimality conditions in NumPy, and their implicit derivative."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .families import Data

Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "_ _"]

SWEEPS = 4
"""Of Ruiz's scaling. Each takes the root of the imbalance, so 1e12 falls below 10."""


class Point(NamedTuple):
    x: Vector
    y: Vector
    z: Vector


class Program(NamedTuple):
    """A problem whose finite bounds are the last rows of `G`."""

    P: Matrix
    c: Vector
    A: Matrix
    b: Vector
    G: Matrix
    h: Vector
    cones: int
    """The number of three-row second-order cones. They come first."""

    @classmethod
    def of(cls, data: Data, cones: int) -> "Program":
        n = data["c"].size
        none = np.zeros((0, n))
        eye = np.eye(n)
        free = np.full(n, np.inf)
        G = np.vstack([data.get("G", none), -eye, eye])
        h = np.r_[data.get("h", []), -data.get("lb", -free), data.get("ub", free)]
        A = data.get("A", none)
        b = data.get("b", np.zeros(0))
        on = np.isfinite(h)
        return cls(data.get("P", 0 * eye), data["c"], A, b, G[on], h[on], cones)

    def split(self, v: Vector) -> tuple[Float[np.ndarray, "cones 3"], Vector]:
        """The cones' rows and the orthant's."""
        return v[: 3 * self.cones].reshape(-1, 3), v[3 * self.cones :]

    def eigenvalues(self, v: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest of each cone, then of each orthant row."""
        cones, rows = self.split(v)
        t = cones[:, 0]
        radius = np.hypot(cones[:, 1], cones[:, 2])
        return np.concatenate([t - radius, rows]), np.concatenate([t + radius, rows])

    def objective(self, x: Vector) -> float:
        return float(x @ (self.P @ x / 2 + self.c))

    def stationarity(self, point: Point) -> Vector:
        return self.P @ point.x + self.c + point.y @ self.A + point.z @ self.G


def saddle(H: Matrix, rows: Matrix) -> Matrix:
    """`[[H, rowsᵀ], [rows, 0]]`."""
    n = len(H)
    matrix = np.zeros((n + len(rows),) * 2)
    matrix[:n, :n] = H
    matrix[n:, :n] = rows
    matrix[:n, n:] = rows.T
    return matrix


def balance(matrix: Matrix) -> Vector:
    """The `d` for which the rows of `diag(d) matrix diag(d)` have sizes near 1."""
    sizes = np.abs(matrix)
    d = np.ones(len(matrix))
    for _ in range(SWEEPS):
        largest = d * np.max(sizes * d, axis=1)
        d /= np.sqrt(np.where(largest > 0, largest, 1))
    return d


def gradients(point: Point, adjoint: Point, rows: int) -> Data:
    """The loss's gradient in each field, where the problem's own `G` has `rows` rows."""
    x, y, z = point
    u, v, q = adjoint
    return dict(
        c=-u,
        P=-(np.outer(u, x) + np.outer(x, u)) / 2,
        A=-np.outer(y, u) - np.outer(v, x),
        b=v,
        G=-np.outer(z[:rows], u) - np.outer(q[:rows], x),
        h=q[:rows],
    )
