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


class _NewtonSystem:
    """The linearised conditions at one pair `(s, z)`, with `ds` eliminated.

    `basis` spans the range of `A`, so that dependent equalities drop out.
    """

    def __init__(self, program: Program, basis: Matrix, s: Vector, z: Vector):
        self.basis = basis
        self.by_s = _arrow(program, s)
        self.over_z = _inverse_arrow(program, z)
        matrix = saddle(program.P, np.vstack([basis.T @ program.A, program.G]))
        self._cuts = [program.c.size, len(matrix) - s.size]
        self._size = len(matrix)
        matrix[self._cuts[1] :, self._cuts[1] :] = -self.over_z @ self.by_s
        self._inverse = _inverse(matrix)

    def solve(self, side: Vector) -> Point:
        dx, dy, dz = np.split(self._inverse(side), self._cuts)
        return Point(dx, self.basis @ dy, dz)

    def adjoint(self, w: Vector) -> Point:
        return self.solve(np.r_[w, np.zeros(self._size - w.size)])


def centre(program: Program, gap: float) -> tuple[Point, Callable[[Vector], Point]]:
    """The point with `z = −μ∇F(s)` and `sᵀz = gap`, and the map to its adjoint."""
    basis = scipy.linalg.orth(program.A) if program.b.size else np.zeros((0, 0))
    # `s ∘ z = μ unit` on the path, and a cone's barrier has degree 2.
    linear_rows = program.h.size - 3 * program.cones
    unit = np.r_[np.tile([2.0, 0, 0], program.cones), np.ones(linear_rows)]
    point, s = _start(program, unit)
    length = 1.0
    for _ in range(MAX_STEPS):
        mu = max(gap, max(SHRINK, 1 - length) * (s @ point.z)) / np.sum(unit)
        system = _NewtonSystem(program, basis, s, point.z)
        excess = system.by_s @ point.z - mu * unit
        step, ds = _direction(program, system, point, s, excess)
        length = min(
            _step_length(program, s, ds), _step_length(program, point.z, step.z)
        )
        point = Point(*(v + length * dv for v, dv in zip(point, step, strict=True)))
        s = s + length * ds
        if length == 1 and np.max(np.abs(excess)) <= CENTRED * mu:
            return point, system.adjoint
    raise ArithmeticError("Newton's method did not reach the central path.")


def _start(program: Program, unit: Vector) -> tuple[Point, Vector]:
    """A point, and its slack."""
    s = unit * np.max(np.abs(np.r_[program.b, program.h, 1]))
    z = unit * (np.max(np.abs(program.c)) or 1)
    return Point(np.zeros(program.c.size), np.zeros(program.b.size), z), s


def _direction(
    program: Program, system: _NewtonSystem, point: Point, s: Vector, excess: Vector
) -> tuple[Point, Vector]:
    """Newton's step and that of the slack, where `excess` is the error in `s ∘ z`."""
    equalities = (program.b - program.A @ point.x) @ system.basis
    cones = program.h - program.G @ point.x - s + system.over_z @ excess
    step = system.solve(np.r_[-program.stationarity(point), equalities, cones])
    return step, -system.over_z @ (excess + system.by_s @ step.z)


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
