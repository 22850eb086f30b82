"""A member's solution to round-off: Clarabel, then Newton's method on the active set."""

from collections.abc import Callable
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Int

from .conditions import Matrix, Point, Program, Vector, balance, saddle

Activity = Int[np.ndarray, " blocks"]
"""For each cone and then each orthant row: inside, on the boundary, or at the apex."""
INSIDE, BOUNDARY, APEX = range(3)

ROUND_OFF = 1e-11
"""A residual or a wrong sign below this, relative to its terms, counts as zero."""
RANK = 1e-13
"""Eigenvalues of a balanced matrix below this come from dependent rows."""
CLARABEL_TOLERANCE = 1e-13
"""So tight that Clarabel goes as far as it can. The polish judges the result."""
UNITS = (1.0, 1e2, 1e-2, 1e4, 1e1, 1e3)
"""Clarabel stalls on a few members in one unit of `x`, and solves them in another."""
CURVED_STEPS = 4
"""Newton's steps on a cone's boundary: enough to take an error of 1e-2 to round-off."""
REPAIRS = 20
"""Rows that may change sides after Clarabel's guess, which is seldom wrong at all."""


class Face(NamedTuple):
    """A solution, with the linearised conditions of its active set."""

    point: Point
    activity: Activity
    adjoint: Callable[[Vector], Point]
    """From the loss's gradient in `x`."""


def solve(program: Program) -> Face:
    """The solution, whose optimality conditions are verified."""
    for unit in UNITS:
        point, s = _clarabel(program, unit)
        s_low, s_high = program.eigenvalues(s)
        z_low, z_high = program.eigenvalues(point.z)
        activity = (s_low < z_high).astype(int)
        activity[: program.cones] += (s_high < z_low)[: program.cones]
        for _ in range(REPAIRS):
            face = polish(program, point, activity)
            if is_optimal(program, face.point):
                return face
            worst = np.argmax(_wrong_signs(program, face.point))
            activity[worst] = INSIDE if activity[worst] == BOUNDARY else BOUNDARY
    raise ArithmeticError("No active set near Clarabel's meets the conditions.")


class _NewtonSystem:
    """The linearised conditions of an active set, at a point."""

    def __init__(self, program: Program, point: Point, activity: Activity):
        self._G = program.G
        s = program.h - program.G @ point.x
        self.normals, self._curvature = _geometry(program, s, point.z, activity)
        rows = np.vstack([program.A, self.normals.T @ program.G])
        hessian = program.P + program.G.T @ self._curvature @ program.G
        self._inverse = _inverse(saddle(hessian, rows))
        self._cuts = [len(program.P), len(program.P) + len(program.A)]
        self._rows = len(rows)

    def solve(self, side: Vector) -> Point:
        dx, dy, multipliers = np.split(self._inverse(side), self._cuts)
        dz = self.normals @ multipliers + self._curvature @ (self._G @ dx)
        return Point(dx, dy, dz)

    def adjoint(self, w: Vector) -> Point:
        return self.solve(np.r_[w, np.zeros(self._rows)])


def polish(program: Program, point: Point, activity: Activity) -> Face:
    """Meet the conditions of an active set, by the least change if there is a choice."""
    for _ in range(CURVED_STEPS if program.cones else 1):
        system = _NewtonSystem(program, point, activity)
        normals = system.normals
        point = point._replace(
            z=normals @ (point.z @ normals / np.sum(normals**2, axis=0))
        )
        equalities = program.b - program.A @ point.x
        active = (program.h - program.G @ point.x) @ normals
        step = system.solve(np.r_[-program.stationarity(point), equalities, active])
        point = Point(*(v + dv for v, dv in zip(point, step, strict=True)))
    return Face(point, activity, system.adjoint)


def is_optimal(program: Program, point: Point) -> bool:
    primal, dual = _sizes(program, point)
    s = program.h - program.G @ point.x
    faults = np.r_[
        _wrong_signs(program, point),
        np.abs(program.stationarity(point)) / dual,
        np.abs(program.A @ point.x - program.b) / primal,
        np.abs(s @ point.z) / (primal * dual),
    ]
    return bool(np.all(faults <= ROUND_OFF))


def _sizes(program: Program, point: Point) -> tuple[float, float]:
    """Of the terms of the primal and of the dual conditions."""
    primal = np.max(np.abs(np.r_[point.x, program.h, program.b, 1]))
    return primal, np.max(np.abs(program.c) + np.abs(program.P) @ np.abs(point.x))


def _wrong_signs(program: Program, point: Point) -> Vector:
    primal, dual = _sizes(program, point)
    s = (program.h - program.G @ point.x) / primal
    z = point.z / dual
    return -np.minimum(program.eigenvalues(s)[0], program.eigenvalues(z)[0])


def _geometry(
    program: Program, s: Vector, z: Vector, activity: Activity
) -> tuple[Matrix, Matrix]:
    """The active normals as columns, and the boundary's curvature times the dual."""
    normals = np.eye(s.size)
    curvature = np.zeros((s.size, s.size))
    kept = np.r_[np.zeros(3 * program.cones, bool), activity[program.cones :] > INSIDE]
    for cone, state in enumerate(activity[: program.cones]):
        t = 3 * cone
        u = slice(3 * cone + 1, 3 * cone + 3)
        kept[t] = state != INSIDE
        kept[u] = state == APEX
        if state == BOUNDARY:
            radius = np.linalg.norm(s[u])
            inward = -s[u] / radius
            normals[u, t] = inward
            curvature[u, u] = z[t] / radius * (np.eye(2) - np.outer(inward, inward))
    return normals[:, kept], curvature


def _inverse(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Least squares with a symmetric matrix, balanced and refined."""
    d = balance(matrix)
    values, vectors = scipy.linalg.eigh(d[:, None] * matrix * d, driver="evd")
    kept = np.abs(values) > RANK * np.max(np.abs(values))
    values = values[kept]
    vectors = d[:, None] * vectors[:, kept]

    def apply(side: Vector) -> Vector:
        answer = np.zeros_like(side)
        for _ in range(3):
            answer += vectors @ ((side - matrix @ answer) @ vectors / values)
        return answer

    return apply


def _clarabel(program: Program, unit: float) -> tuple[Point, Vector]:
    """A point near the solution, and its slack."""
    P, c, A, b, G, h, cones = program
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = CLARABEL_TOLERANCE
    settings.tol_gap_rel = CLARABEL_TOLERANCE
    settings.tol_feas = CLARABEL_TOLERANCE
    blocks = [clarabel.ZeroConeT(b.size), *[clarabel.SecondOrderConeT(3)] * cones]
    blocks.append(clarabel.NonnegativeConeT(h.size - 3 * cones))
    upper = scipy.sparse.csc_matrix(np.triu(P))
    rows = scipy.sparse.csc_matrix(np.vstack([A, G]))
    side = np.r_[b, h] / unit
    solution = clarabel.DefaultSolver(
        upper, c / unit, rows, side, blocks, settings
    ).solve()
    y, z = np.split(unit * np.array(solution.z), [b.size])
    return Point(unit * np.array(solution.x), y, z), unit * np.array(
        solution.s[b.size :]
    )
