"""A member's point of the central path, by primal-dual Newton steps in NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .conditions import Matrix, Point, Program, Vector, balance, saddle

MAX_STEPS = 200
SHRINK = 0.1
"""The most that a step aims to cut the gap by. After a short step it aims for less."""
MARGIN = 0.1
"""A step keeps this share of each distance to the boundary."""
CENTRED = 1e-9
"""A full step from this relative error in `s ∘ z` leaves only round-off."""


def centre(program: Program, gap: float) -> tuple[Point, Callable[[Vector], Point]]:
    """The point with `z = −μ∇F(s)` and `sᵀz = gap`, and the map to its adjoint."""
    P, c, A, b, G, h, cones = program
    # `s ∘ z = μ unit` on the path, and a cone's barrier has degree 2.
    unit = np.r_[np.tile([2.0, 0, 0], cones), np.ones(h.size - 3 * cones)]
    basis = scipy.linalg.orth(A) if b.size else np.zeros((0, 0))
    base = saddle(P, np.vstack([basis.T @ A, G]))
    cuts = [c.size, len(base) - h.size]
    x = np.zeros(c.size)
    y = np.zeros(b.size)
    length = 1.0
    s = unit * np.max(np.abs(np.r_[b, h, 1]))
    z = unit * (np.max(np.abs(c)) or 1)
    for _ in range(MAX_STEPS):
        shrink = max(SHRINK, 1 - length)
        mu = max(gap, shrink * (s @ z)) / np.sum(unit)
        by_s = _arrow(program, s)
        over_z = _inverse_arrow(program, z)
        matrix = base.copy()
        matrix[cuts[1] :, cuts[1] :] = -over_z @ by_s
        inverse = _inverse(matrix)
        excess = by_s @ z - mu * unit
        dual = program.stationarity(Point(x, y, z))
        side = np.r_[-dual, (b - A @ x) @ basis, h - G @ x - s + over_z @ excess]
        dx, dy, dz = np.split(inverse(side), cuts)
        ds = -over_z @ (excess + by_s @ dz)
        length = min(_step_length(program, s, ds), _step_length(program, z, dz))
        x = x + length * dx
        y = y + length * basis @ dy
        s = s + length * ds
        z = z + length * dz
        if length == 1 and np.max(np.abs(excess)) <= CENTRED * mu:
            break
    else:
        raise ArithmeticError("Newton's method did not reach the central path.")

    def adjoint(w: Vector) -> Point:
        u, v, q = np.split(inverse(np.r_[w, np.zeros(len(base) - w.size)]), cuts)
        return Point(u, basis @ v, q)

    return Point(x, y, z), adjoint


def _arrow(program: Program, v: Vector) -> Matrix:
    """The matrix of the Jordan product with `v`."""
    matrix = np.diag(v)
    for k, (t, a, b) in enumerate(program.split(v)[0]):
        rows = slice(3 * k, 3 * k + 3)
        matrix[rows, rows] = [[t, a, b], [a, t, 0], [b, 0, t]]
    return matrix


def _inverse_arrow(program: Program, v: Vector) -> Matrix:
    arrow = _arrow(program, v)
    rows = slice(3 * program.cones)
    inverse = np.diag(1 / np.diag(arrow))
    inverse[rows, rows] = np.linalg.inv(arrow[rows, rows])
    return inverse


def _step_length(program: Program, v: Vector, step: Vector) -> float:
    length = 1.0
    floor = MARGIN * program.eigenvalues(v)[0]
    while np.any(program.eigenvalues(v + length * step)[0] < floor):
        length *= 0.7
    return length


def _inverse(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Gaussian elimination, balanced and refined."""
    d = balance(matrix)
    factors = scipy.linalg.lu_factor(d[:, None] * matrix * d)

    def apply(side: Vector) -> Vector:
        answer = d * scipy.linalg.lu_solve(factors, d * side)
        return answer + d * scipy.linalg.lu_solve(factors, d * (side - matrix @ answer))

    return apply
