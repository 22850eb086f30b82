"""Test a barrier, and any closed forms beside it, at sampled points."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.precision import full_products
from ..trees import Flag, Scalar, is_traced
from ..unstable import eval_context
from .base import Cone, Dual, OwnDual
from .convex import ConvexSet
from .metric import Metric, Square, Vector

Faults = dict[str, Scalar]
"""For each complaint, a relative error that is zero if there is no cause for it."""

_COMPLAINTS = {
    "inside": "The interior point is not inside: at {s}, the barrier is not finite or "
    "`contains` is false.",
    "smooth": "The barrier's derivatives are not finite at {s}. Common causes are a norm "
    "or a root of zero (use the sum of squares), and `eigh` or `svd` at repeated values "
    "(use `cholesky` or gordax.logm).",
    "homogeneous": "The barrier is not logarithmically homogeneous: F(ts) = F(s) − ν ln t "
    "fails at {s}. For a set that is not a cone, use gordax.DomainProblem with "
    "gordax.sets.BarrierSet.",
    "convex": "The barrier is not convex: its Hessian is not positive definite at {s}. "
    "Check its sign, that it depends on every row, and that the interior point is not so "
    "near the boundary that rounding spoils the Hessian.",
    "parameter": "The barrier parameter is wrong: ⟨∇F, ∇²F⁻¹∇F⟩ must equal it on a cone "
    "and never exceed it on another set, and that fails at {s}.",
    "concordant": "The barrier is not self-concordant: |∇³F[h,h,h]| ≤ 2 ∇²F[h,h]^(3/2) "
    "fails at {s}. A multiple of it may be, or a logarithm for a row may be missing.",
    "conjugate": "The conjugate is wrong: ∇F*(∇F(s)) = s or Fenchel's equality fails at "
    "{s}. Check `conjugate` and `invert_gradient`.",
    "dual": "The dual barrier is not finite at −∇F(s), which is inside the dual cone, for "
    "s = {s}.",
} | {
    name: f"`{name}` disagrees with autodiff of the barrier at {{s}}."
    for name in ("gradient", "hessian", "third", "metric", "scaling")
}
_FATAL = ("inside", "smooth", "homogeneous", "convex")
"""After one of these, the later figures mean nothing."""

_DEEPEST = 1e3
"""Samples keep the Hessian's growth below this, so that rounding is not blamed."""

_STRIDE = 0.8
"""The local norm of a step of the walk."""

_WORSENING = ((1 + _STRIDE) / (1 - _STRIDE)) ** 2
"""The most that one step can multiply a self-concordant Hessian's condition by."""

_POWERS = 8
"""The third derivative of `−ln p` holds `p⁻⁴`. The walk keeps twice that power of the
fall in `p` inside the float type's range, and leaves the other half to the start."""


def check_cone(cone: ConvexSet, *, samples: int = 64, seed: int = 0) -> None:
    """Raise a `ValueError` that says what is wrong with a cone or a set, if anything.

    It tests homogeneity, convexity, self-concordance, the barrier parameter and the
    conjugate, and compares every overridden derivative with autodiff of the barrier.
    Passing is evidence, not proof.

    Args:
        cone: A cone, or any other set.
        samples: The number of points, on random walks from the interior point.
        seed: The seed of those walks.
    """
    if not isinstance(cone, ConvexSet):
        raise ValueError(f"check_cone needs a cone or a set, but got {cone!r}.")
    if is_traced(cone):
        raise ValueError("check_cone needs concrete parameters: call it outside jit.")
    _report(cone, max(samples, 1), seed, thorough=True)


def require_sound(cone: ConvexSet) -> None:
    """Refuse a user's barrier that no method could use, if its values are known yet."""
    if isinstance(cone, Dual):
        require_sound(cone.cone)
    elif not cone._proven and not is_traced(cone):
        _report(cone, 32, 0, thorough=False)


@full_products
def _report(cone: ConvexSet, samples: int, seed: int, thorough: bool) -> None:
    with eval_context():
        start = np.asarray(cone.interior_point()) * 1.0
        if start.ndim != 1:
            raise ValueError(
                f"The interior point must be a vector, but has shape {start.shape}."
            )
        if got := jax.eval_shape(lambda s: cone.barrier(s), start).shape:
            raise ValueError(f"barrier must return a scalar, but returns shape {got}.")
        noise = np.random.default_rng(seed).normal(size=(samples, start.size))
        points, faults = jax.device_get(_walk(cone, start, noise, thorough))
    tolerance = _tolerance(points.dtype)
    found = []
    for name, complaint in _COMPLAINTS.items():
        bad = np.flatnonzero(~(faults.get(name, np.zeros(1)) <= tolerance))
        if bad.size:
            s = np.array2string(points[bad[0]], precision=4, threshold=12)
            found.append((bad[0], name, complaint.format(s=s)))
    fatal = [finding for finding in found if finding[1] in _FATAL]
    if found:
        found = [min(fatal, key=lambda finding: finding[0])] if fatal else found
        raise ValueError(f"{type(cone).__name__}: " + "\n".join(f[2] for f in found))


@eqx.filter_jit
def _walk(
    cone: ConvexSet, start: Any, noise: Any, thorough: bool
) -> tuple[Float[Array, "samples dim"], Faults]:
    """Step across Dikin's ellipsoids, and start afresh on coming too near the edge.

    The float type decides what is too near: it must resolve the next Hessian, and hold
    the powers that its derivatives are made of.
    """
    reach = math.log(jnp.finfo(start.dtype).max) / _POWERS
    home = _in_range(cone, start, reach / 2) if isinstance(cone, Cone) else start
    level = cone.barrier(home)

    def near(s: Vector) -> Flag:
        return jnp.abs(cone.barrier(s) - level) < reach

    def step(state: tuple[Vector, Scalar], h: Vector) -> tuple[Any, Any]:
        s, floor = state
        faults, frame, blur = _soundness(cone, s)
        h = frame @ h / jnp.linalg.norm(h)
        if thorough:
            # The given point may be too far from home for a third derivative.
            more = _closed_forms(cone, s, frame, h)
            faults |= {name: jnp.where(near(s), more[name], 0) for name in more}
        # Uphill, since a walk with no drift leaves the boundary behind.
        ahead = s + _STRIDE * h
        behind = s - _STRIDE * h
        ahead = jnp.where(cone.barrier(ahead) < cone.barrier(behind), behind, ahead)
        floor = jnp.where(floor > 0, floor, _thinness(frame) / _DEEPEST)
        fine = cone.contains(ahead) & near(ahead) & (_thinness(frame) > floor)
        fine &= _WORSENING * blur < _tolerance(s.dtype)
        return (jnp.where(fine, ahead, home), floor), (s, faults)

    state = (start, jnp.zeros((), start.dtype))
    return jax.lax.scan(step, state, noise.astype(start.dtype))[1]


def _in_range(cone: Cone, s: Vector, limit: float) -> Vector:
    """If `|F(s)|` passes the limit, slide along the ray towards `F = 0` and size 1."""
    value = cone.barrier(s)
    degree = -_slope(cone, s) @ s
    to_unit = -jnp.log(jnp.max(jnp.abs(s)))
    shift = jnp.clip(value / degree, jnp.minimum(to_unit, 0), jnp.maximum(to_unit, 0))
    moved = (jnp.exp(shift) * s).astype(s.dtype)
    return jnp.where((jnp.abs(value) > limit) & cone.contains(moved), moved, s)


def _tolerance(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** 0.25


def _blur(s: Vector, hessian: Square, frame: Square) -> Scalar:
    """The relative error that rounding causes in the Hessian, in the local norm.

    It comes from the Hessian's entries and from those of `s`. The rows' units play no
    part in it.
    """
    roots = jnp.sqrt(jnp.diagonal(hessian))
    size = jnp.sum((roots[:, None] * frame) ** 2) + jnp.linalg.norm(roots * s)
    return jnp.finfo(s.dtype).eps * size


def _jitter(cone: ConvexSet, s: Vector, frame: Square) -> Scalar:
    """The rounding of the barrier's own formula, which may cancel, in the local norm.

    It is all that shows in differences of the gradient over so short a step.
    """
    step = jnp.sqrt(jnp.finfo(s.dtype).eps / s.size) * jnp.sum(frame, axis=1)
    points = jnp.stack([s + k * step for k in range(5)])
    slopes = jax.vmap(lambda s: _slope(cone, s))(points)
    return jnp.linalg.norm(jnp.diff(slopes, 2, axis=0) @ frame)


def _thinness(frame: Square) -> Scalar:
    axes = jnp.abs(jnp.diagonal(frame))
    return jnp.min(axes) / jnp.max(axes)


def _slope(cone: ConvexSet, s: Vector) -> Vector:
    return jax.grad(lambda s: cone.barrier(s).astype(s.dtype))(s)


def _soundness(cone: ConvexSet, s: Vector) -> tuple[Faults, Square, Scalar]:
    """The faults of the barrier itself, a frame orthonormal at `s`, and the blur there."""
    hessian, slope = jax.jacfwd(lambda s: (_slope(cone, s),) * 2, has_aux=True)(s)
    lower = jnp.linalg.cholesky(hessian)
    identity = jnp.eye(s.size, dtype=s.dtype)
    frame = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
    faults = dict(inside=1.0 * ~(cone.contains(s) & jnp.isfinite(cone.barrier(s))))
    faults |= dict(smooth=jnp.sum(0 * hessian), convex=jnp.sum(0 * frame))
    square = jnp.sum((slope @ frame) ** 2) / cone.degree()
    if isinstance(cone, Cone):
        defect = hessian @ s + slope
        size = jnp.abs(hessian) @ jnp.abs(s)
        fall = cone.barrier(s) - cone.barrier(4 * s)
        far = jnp.abs(fall + jnp.log(4.0) * (slope @ s))
        faults["homogeneous"] = jnp.linalg.norm(defect) / jnp.linalg.norm(size + 1e-30)
        faults["homogeneous"] += far / (1 + size @ jnp.abs(s))
        faults["parameter"] = jnp.abs(slope @ s / cone.degree() + 1)
    else:
        faults["parameter"] = square - 1
    return faults, frame, _blur(s, hessian, frame) + _jitter(cone, s, frame)


def _closed_forms(cone: ConvexSet, s: Vector, frame: Square, h: Vector) -> Faults:
    """The faults that take third derivatives to find, for a direction of unit norm."""

    def second(s: Vector, h: Vector) -> Vector:
        return jax.jvp(lambda s: _slope(cone, s), (s,), (h,))[1]

    def climb(h: Vector, _: None) -> tuple[Vector, tuple[Vector, ...]]:
        # Power iteration seeks the direction with the largest third derivative.
        bent, third = jax.jvp(lambda s: second(s, h), (s,), (h,))
        ascent = third @ frame
        size = jnp.linalg.norm(ascent)
        return jnp.where(size > 0, frame @ ascent / size, h), (bent, third, size)

    def error(covector: Vector, truth: Vector) -> Scalar:
        return jnp.linalg.norm((covector - truth) @ frame)

    def distance(u: Vector, v: Vector) -> Scalar:
        return jnp.linalg.norm(jnp.linalg.solve(frame, u - v))

    def metric_error(metric: Metric, v: Vector, image: Vector) -> Scalar:
        return distance(metric.solve(image), v) + error(metric.mv(v), image)

    bents, thirds, sizes = jax.lax.scan(climb, h, length=6)[1]
    slope = _slope(cone, s)
    bent = bents[0]
    tests = {
        "gradient": lambda: error(cone.gradient(s), slope),
        "hessian": lambda: error(cone.hessian(s, h), bent),
        "third": lambda: error(cone.third(s, h, h), thirds[0]),
        "metric": lambda: metric_error(cone.metric(s), h, bent),
    }
    if isinstance(cone, Cone):
        z = 0.3 * bent - slope
        tests["scaling"] = lambda: metric_error(cone.scaling(s, z).metric, s, z)
    faults = {name: test() for name, test in tests.items() if name in cone._offers}
    if "conjugate" in cone._offers or not cone._searches:
        back = cone.conjugate_gradient(slope)
        value = cone.conjugate(slope)
        faults["conjugate"] = distance(back, s)
        faults["conjugate"] += jnp.abs(value + cone.barrier(s) - slope @ s)
    if isinstance(cone, Cone) and isinstance(cone.dual(), OwnDual):
        faults["dual"] = 0 * cone.dual_barrier(-slope)
    return faults | {"concordant": jnp.max(sizes) / 2 - 1}
