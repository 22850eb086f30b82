"""True solutions and gradients in float64, which owe nothing to gordax's solver."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import exact
from .central import centre
from .conditions import Point, Program, Vector, gradients
from .families import RANKS, Data, Family

NEGLIGIBLE = 1e-4
"""Below this share of its natural scale, a gradient is zero to float32's tolerance."""
NUDGE = 1e-3
"""The relative change of the data within which a kink is near: 10 such tolerances."""
DIRECTIONS = 2
"""Random nudges of a member, each tried both ways."""
BEND = 0.01
"""A change of gradient that matters: half of the error that the report allows."""
JUMP = 50 * NUDGE
"""A relative move of `x` that is a leap to another vertex, and no slope."""


class Reference(NamedTuple):
    x: Float[np.ndarray, "members n"]
    objective: Float[np.ndarray, " members"]
    gradient: Data
    """Of each member's loss, in the admissible part of each learned field."""
    kink: Bool[np.ndarray, " members"]
    """Whether the member is near a kink, so that no gradient can be asked of it.

    That is so if a nudge of the learned entries changes the active set, and with it
    either bends the gradient or makes `x` jump. A weakly active row that does not
    affect the derivative is thus no kink. The central path has none.
    """


def reference(family: Family, gap: float | None = None) -> Reference:
    """Each member's solution, or with a gap its point of the central path."""
    answers = [_member(family, index, gap) for index in range(family.members)]
    x, objective, slopes, kink = zip(*answers, strict=True)
    gradient = {
        name: family.admissible(name, np.stack([slope[name] for slope in slopes]))
        for name in family.learned
    }
    return Reference(np.stack(x), np.array(objective), gradient, np.array(kink))


def gradient_error(
    family: Family, data: Data, x: np.ndarray, computed: Data, true: Data
) -> np.ndarray:
    """The norm-wise relative error of a member's gradient, or of each in a batch.

    A field's gradient is weighted by the norm of its learned entries, which gives all
    fields the loss's unit. The natural scale in that unit is `‖w‖‖x‖`, with variables
    in the family's units. It stands in for a true gradient that is negligible beside
    it, such as that of an LP's solution in the cost.
    """

    def norm(name: str, value: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(value**2, axis=tuple(range(-RANKS[name], 0))))

    def size(gradient: Data) -> np.ndarray:
        parts = [
            norm(name, family.admissible(name, gradient[name]))
            * norm(name, np.where(mask, data[name], 0))
            for name, mask in family.learned.items()
        ]
        return np.linalg.norm(parts, axis=0)

    natural = np.linalg.norm(family.w * family.units) * _length(family, x)
    scale = size(true)
    error = size({name: computed[name] - true[name] for name in family.learned})
    return error / np.where(scale > NEGLIGIBLE * natural, scale, natural)


def point_error(family: Family, computed: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The relative error of `x` in the family's units, for a member or a batch."""
    return np.linalg.norm((computed - true) / family.units, axis=-1) / _length(
        family, true
    )


def _length(family: Family, x: np.ndarray) -> np.ndarray:
    """The norm in the family's units, but no less than a tenth, since `x` may be 0."""
    return np.maximum(np.linalg.norm(x / family.units, axis=-1), 0.1)


def _program(family: Family, data: Data) -> Program:
    return Program.of(data, len(family.cones or ()))


def _slopes(family: Family, point: Point, adjoint: Point) -> Data:
    rows = family.data["h"].shape[-1] if "h" in family.data else 0
    every = gradients(point, adjoint, rows)
    return {name: every[name] for name in family.learned}


def _member(
    family: Family, index: int, gap: float | None
) -> tuple[Vector, float, Data, bool]:
    data = family.member(index)
    program = _program(family, data)
    if gap is None:
        face = exact.solve(program)
        point = face.point
        adjoint = face.adjoint
        kink = _near_kink(family, data, face, np.random.default_rng(index))
    else:
        point, adjoint = centre(program, gap)
        kink = False
    slopes = _slopes(family, point, adjoint(family.w))
    return point.x, program.objective(point.x), slopes, kink


def _near_kink(
    family: Family, data: Data, face: exact.Face, rng: np.random.Generator
) -> bool:
    x = face.point.x

    def breaks(change: Data, sign: int) -> bool:
        nudged = data | {name: data[name] + sign * change[name] for name in change}
        program = _program(family, nudged)
        same = exact.polish(program, face.point, face.activity)
        if exact.is_optimal(program, same.point):
            return False
        other = exact.solve(program)
        new = _slopes(family, other.point, other.adjoint(family.w))
        # Against the old face at the new data, so that smooth change does not count.
        old = _slopes(family, same.point, same.adjoint(family.w))
        bend = gradient_error(family, data, x, new, old)
        return bool(bend > BEND or point_error(family, other.point.x, x) > JUMP)

    def nudge(name: str) -> np.ndarray:
        noise = NUDGE * rng.normal(size=data[name].shape)
        return family.admissible(name, noise * data[name])

    changes = [
        {name: nudge(name) for name in family.learned} for _ in range(DIRECTIONS)
    ]
    return any(breaks(change, sign) for change in changes for sign in (1, -1))
