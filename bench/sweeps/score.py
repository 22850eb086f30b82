"""Solve a sweep by `jit(vmap(grad))`, and hold each claim to the promise of `optimal`."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

import gordax as gx
from gordax.backend.precision import enable_x64

from ..applications.score import PROMISES
from .faces import FACES
from .planted import ROWS, VARIANTS, Member, member

SYSTEMS = {"dense": None, "sparse": gx.SupernodalLDL(), "host": gx.SparseLDL()}
_UNDECIDED = ("inaccurate", "max_steps")
_KINK = 10
"""A point this many times nearer to a kink than the promise for `x` counts as on it."""
_ESTIMATE = 10
"""`stats.error` may be this many times too small."""


class Marks(NamedTuple):
    """Of each member. Errors are multiples of the promise, and zero unless `optimal`."""

    variant: Shaped[np.ndarray, " members"]
    status: Shaped[np.ndarray, " members"]
    expected: Shaped[np.ndarray, " members"]
    steps: Int[np.ndarray, " members"]
    x: Float[np.ndarray, " members"]
    gradient: Float[np.ndarray, " members"]
    estimate: Float[np.ndarray, " members"]

    @property
    def undecided(self) -> Bool[np.ndarray, " members"]:
        return np.isin(self.status, _UNDECIDED)

    @property
    def wrong(self) -> Bool[np.ndarray, " members"]:
        within = (self.x <= 1) & (self.gradient <= 1) & (self.estimate <= 1)
        return ~self.undecided & ((self.status != self.expected) | ~within)


def sweep(
    kind: str,
    dtype: str,
    precision: str,
    system: str = "dense",
    seeds: int = 8,
    only: Iterable[str] = VARIANTS,
) -> Marks:
    """The variants, in one batch."""
    face = FACES[kind]()
    solver = gx.PredictorCorrector(linear_solver=SYSTEMS[system])
    cones = [face.cone] * (ROWS // face.inside.size)
    variants = np.repeat(list(only), seeds)
    members = [member(face, name, k % seeds, dtype) for k, name in enumerate(variants)]

    def loss(learned: Any, data: Any, weights: Array) -> tuple[Array, gx.Solution]:
        problem = gx.Problem(**data | learned, cones=cones)
        found = gx.solve(problem, solver, precision=precision, stats=True, throw=False)
        return weights @ found.x, found

    data = {k: np.stack([own.data[k] for own in members]) for k in members[0].data}
    weights = np.stack([own.weights / own.units.columns for own in members])
    with enable_x64(dtype == "float64"):
        run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
        learned = dict(c=data["c"], h=data["h"])
        slopes, found = jax.device_get(run(learned, data, weights.astype(dtype)))
    status = gx.status_name(found.status)
    given = zip(
        members, found.x, slopes["c"], slopes["h"], found.stats.error, strict=True
    )
    errors = np.array([_errors(*own, PROMISES[dtype, precision]) for own in given])
    errors = np.where(status[:, None] == "optimal", errors, 0)
    expected = np.array([own.status for own in members])
    return Marks(variants, status, expected, found.steps, *errors.T)


@np.errstate(all="ignore")
def _errors(
    true: Member,
    x: np.ndarray,
    by_c: np.ndarray,
    by_h: np.ndarray,
    estimate: float,
    promise: tuple[float, float],
) -> tuple[float, float, float]:
    units = true.units
    rounding = np.finfo(x.dtype).eps * np.abs(x).max()
    error = np.abs(x - units.origin - units.columns * true.x)
    allowed = promise[0] * np.abs(true.x).max() * units.columns
    # The reference has the rounding of its own arithmetic.
    known = 1e-12 * np.abs(units.columns * true.x).max()
    allowed += 4 * rounding * np.any(units.origin)
    gradient = np.r_[units.cost * by_c / units.columns, by_h @ units.rows]
    slope = 0 * gradient.sum()
    if true.gradient is not None and true.margin > promise[0] / _KINK:
        slope = np.linalg.norm(gradient - true.gradient) / np.linalg.norm(true.gradient)
    guess = error.max() / (_ESTIMATE * estimate + known)
    return np.max(error / allowed), slope / promise[1], guess
