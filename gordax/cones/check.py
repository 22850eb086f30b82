"""Test a barrier, and any closed forms beside it, at sampled points."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..backend.precision import full_products
from ..shapes import Flag, Scalar
from ..tracing import is_traced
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
    "gradient": "`gradient` disagrees with autodiff of the barrier at {s}.",
    "hessian": "`hessian` disagrees with autodiff of the barrier at {s}.",
    "third": "`third` disagrees with autodiff of the barrier at {s}.",
    "metric": "`metric` disagrees with autodiff of the barrier at {s}.",
    "scaling": "`scaling` disagrees with autodiff of the barrier at {s}.",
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

_QUICK_SAMPLES = 32
"""The points at which every barrier of a user's is tested."""

_POWER_ITERATIONS = 6
"""These seek the direction with the largest third derivative."""

_OFF_CENTRE = 0.3
"""The local distance from the central path of the dual at which a scaling is tested."""


class _Finding(NamedTuple):
    sample: int
    """The first that shows the fault."""
    name: str
    text: str


class _Walker(NamedTuple):
    s: Vector
    least_roundness: Scalar
    """Zero until the first point sets it."""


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
    elif not cone._is_built_in and not is_traced(cone):
        _report(cone, _QUICK_SAMPLES, seed=0, thorough=False)


@full_products
def _report(cone: ConvexSet, samples: int, seed: int, thorough: bool) -> None:
    with eval_context():
        start = np.asarray(cone.interior_point()) * 1.0
        if start.ndim != 1:
            raise ValueError(
                f"The interior point must be a vector, but has shape {start.shape}."
            )
        shape = jax.eval_shape(lambda s: cone.barrier(s), start).shape
        if shape:
            raise ValueError(
                f"barrier must return a scalar, but returns shape {shape}."
            )
        noise = np.random.default_rng(seed).normal(size=(samples, start.size))
        points, faults = jax.device_get(_walk(cone, start, noise, thorough))
    findings = _findings(points, faults)
    fatal = [finding for finding in findings if finding.name in _FATAL]
    if fatal:
        findings = [min(fatal, key=lambda finding: finding.sample)]
    if findings:
        text = "\n".join(finding.text for finding in findings)
        raise ValueError(f"{type(cone).__name__}: {text}")


def _findings(points: Float[Array, "samples dim"], faults: Faults) -> list[_Finding]:
    findings = []
    for name, complaint in _COMPLAINTS.items():
        if name not in faults:
            continue
        failures = np.flatnonzero(~(faults[name] <= _tolerance(points.dtype)))
        if failures.size:
            sample = int(failures[0])
            s = np.array2string(np.asarray(points[sample]), precision=4, threshold=12)
            findings.append(_Finding(sample, name, complaint.format(s=s)))
    return findings


@eqx.filter_jit
def _walk(
    cone: ConvexSet,
    start: Float[Array | np.ndarray, " dim"],
    noise: Float[Array | np.ndarray, "samples dim"],
    thorough: bool,
) -> tuple[Float[Array, "samples dim"], Faults]:
    """Step across Dikin's ellipsoids, and start afresh on coming too near the edge.

    The float type decides what is too near: it must resolve the next Hessian, and hold
    the powers that its derivatives are made of.
    """
    start = jnp.asarray(start)
    reach = math.log(jnp.finfo(start.dtype).max) / _POWERS
    home = _in_range(cone, start, reach / 2) if isinstance(cone, Cone) else start
    level = cone.barrier(home)

    def is_in_reach(s: Vector) -> Flag:
        return jnp.abs(cone.barrier(s) - level) < reach

    def step(walker: _Walker, h: Vector) -> tuple[_Walker, tuple[Vector, Faults]]:
        s = walker.s
        faults, frame, rounding = _barrier_faults(cone, s)
        h = frame @ h / jnp.linalg.norm(h)
        if thorough:
            # The given point may be too far from home for a third derivative.
            for name, fault in _closed_form_faults(cone, s, frame, h).items():
                faults[name] = jnp.where(is_in_reach(s), fault, 0)
        ahead = _uphill(cone, s, h)
        least = walker.least_roundness
        least = jnp.where(least > 0, least, _roundness(frame) / _DEEPEST)
        is_safe = (
            cone.contains(ahead) & is_in_reach(ahead) & (_roundness(frame) > least)
        )
        is_safe &= _WORSENING * rounding < _tolerance(s.dtype)
        return _Walker(jnp.where(is_safe, ahead, home), least), (s, faults)

    first = _Walker(start, jnp.zeros((), start.dtype))
    _, samples = jax.lax.scan(step, first, jnp.asarray(noise, start.dtype))
    return samples


def _uphill(cone: ConvexSet, s: Vector, h: Vector) -> Vector:
    """The step `±h` that raises the barrier: with no drift, a walk leaves the boundary."""
    ahead = s + _STRIDE * h
    behind = s - _STRIDE * h
    return jnp.where(cone.barrier(ahead) < cone.barrier(behind), behind, ahead)


def _in_range(cone: Cone, s: Vector, limit: float) -> Vector:
    """If `|F(s)|` passes the limit, slide along the ray towards `F = 0` and size 1."""
    value = cone.barrier(s)
    degree = -_slope(cone, s) @ s
    to_unit = -jnp.log(jnp.max(jnp.abs(s)))
    shift = jnp.clip(value / degree, jnp.minimum(to_unit, 0), jnp.maximum(to_unit, 0))
    moved = (jnp.exp(shift) * s).astype(s.dtype)
    return jnp.where((jnp.abs(value) > limit) & cone.contains(moved), moved, s)


def _tolerance(dtype: DTypeLike) -> float:
    return float(np.finfo(dtype).eps) ** 0.25


def _hessian_rounding(s: Vector, hessian: Square, frame: Square) -> Scalar:
    """The relative error that rounding causes in the Hessian, in the local norm.

    It comes from the Hessian's entries and from those of `s`. The rows' units play no
    part in it.
    """
    roots = jnp.sqrt(jnp.diagonal(hessian))
    size = jnp.sum((roots[:, None] * frame) ** 2) + jnp.linalg.norm(roots * s)
    return jnp.finfo(s.dtype).eps * size


def _formula_rounding(cone: ConvexSet, s: Vector, frame: Square) -> Scalar:
    """The rounding of the barrier's own formula, which may cancel, in the local norm.

    It is all that shows in differences of the gradient over so short a step.
    """
    step = jnp.sqrt(jnp.finfo(s.dtype).eps / s.size) * jnp.sum(frame, axis=1)
    points = jnp.stack([s + k * step for k in range(5)])
    slopes = jax.vmap(lambda s: _slope(cone, s))(points)
    return jnp.linalg.norm(jnp.diff(slopes, 2, axis=0) @ frame)


def _roundness(frame: Square) -> Scalar:
    """About the ratio of the shortest axis of Dikin's ellipsoid to the longest."""
    axes = jnp.abs(jnp.diagonal(frame))
    return jnp.min(axes) / jnp.max(axes)


def _slope(cone: ConvexSet, s: Vector) -> Vector:
    """`∇F(s)` by autodiff, whatever the cone overrides."""
    return jax.grad(lambda s: cone.barrier(s).astype(s.dtype))(s)


def _barrier_faults(cone: ConvexSet, s: Vector) -> tuple[Faults, Square, Scalar]:
    """The barrier's own faults, a frame orthonormal at `s`, and the rounding there."""

    def slope_twice(s: Vector) -> tuple[Vector, Vector]:
        slope = _slope(cone, s)
        return slope, slope

    hessian, slope = jax.jacfwd(slope_twice, has_aux=True)(s)
    lower = jnp.linalg.cholesky(hessian)
    identity = jnp.eye(s.size, dtype=s.dtype)
    frame = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
    is_inside = cone.contains(s) & jnp.isfinite(cone.barrier(s))
    faults = {
        "inside": jnp.where(is_inside, 0.0, 1.0),
        "smooth": _nan_unless_finite(hessian),
        "convex": _nan_unless_finite(frame),
    }
    if isinstance(cone, Cone):
        faults["homogeneous"] = _inhomogeneity(cone, s, slope, hessian)
        faults["parameter"] = jnp.abs(slope @ s / cone.degree() + 1)
    else:
        faults["parameter"] = jnp.sum((slope @ frame) ** 2) / cone.degree() - 1
    rounding = _hessian_rounding(s, hessian, frame) + _formula_rounding(cone, s, frame)
    return faults, frame, rounding


def _nan_unless_finite(values: Float[Array, "*shape"]) -> Scalar:
    return jnp.sum(0 * values)


def _inhomogeneity(cone: Cone, s: Vector, slope: Vector, hessian: Square) -> Scalar:
    """The relative errors in `∇²F(s) s = −∇F(s)`, and in `F(4s) = F(s) − ν ln 4`."""
    size = jnp.abs(hessian) @ jnp.abs(s)
    near = jnp.linalg.norm(hessian @ s + slope) / jnp.linalg.norm(size + 1e-30)
    fall = cone.barrier(s) - cone.barrier(4 * s)
    far = jnp.abs(fall + jnp.log(4.0) * (slope @ s)) / (1 + size @ jnp.abs(s))
    return near + far


class _Autodiff(NamedTuple):
    """The barrier's derivatives along a direction `h` of unit norm."""

    second: Vector
    third: Vector
    third_norm: Scalar


def _power_iteration(
    cone: ConvexSet, s: Vector, frame: Square, h: Vector
) -> tuple[_Autodiff, Scalar]:
    """The derivatives along `h`, and the largest third derivative found from there."""

    def second(s: Vector, h: Vector) -> Vector:
        return jax.jvp(lambda s: _slope(cone, s), (s,), (h,))[1]

    def climb(h: Vector, _: None) -> tuple[Vector, _Autodiff]:
        image, third = jax.jvp(lambda s: second(s, h), (s,), (h,))
        ascent = third @ frame
        norm = jnp.linalg.norm(ascent)
        next_h = jnp.where(norm > 0, frame @ ascent / norm, h)
        return next_h, _Autodiff(image, third, norm)

    _, rounds = jax.lax.scan(climb, h, length=_POWER_ITERATIONS)
    return jax.tree.map(lambda v: v[0], rounds), jnp.max(rounds.third_norm)


def _closed_form_faults(cone: ConvexSet, s: Vector, frame: Square, h: Vector) -> Faults:
    """The faults that take third derivatives to find, for a direction of unit norm."""

    def dual_distance(u: Vector, v: Vector) -> Scalar:
        return jnp.linalg.norm((u - v) @ frame)

    def distance(u: Vector, v: Vector) -> Scalar:
        return jnp.linalg.norm(jnp.linalg.solve(frame, u - v))

    def metric_error(metric: Metric, v: Vector, image: Vector) -> Scalar:
        return distance(metric.solve(image), v) + dual_distance(metric.mv(v), image)

    slope = _slope(cone, s)
    along_h, largest_third = _power_iteration(cone, s, frame, h)
    closed_forms = cone._closed_forms
    faults = {"concordant": largest_third / 2 - 1}
    if "gradient" in closed_forms:
        faults["gradient"] = dual_distance(cone.gradient(s), slope)
    if "hessian" in closed_forms:
        faults["hessian"] = dual_distance(cone.hessian(s, h), along_h.second)
    if "third" in closed_forms:
        faults["third"] = dual_distance(cone.third(s, h, h), along_h.third)
    if "metric" in closed_forms:
        faults["metric"] = metric_error(cone.metric(s), h, along_h.second)
    if "scaling" in closed_forms and isinstance(cone, Cone):
        z = _OFF_CENTRE * along_h.second - slope
        faults["scaling"] = metric_error(cone.scaling(s, z).metric, s, z)
    if "conjugate" in closed_forms or not cone._inverts_by_newton:
        fenchel = jnp.abs(cone.conjugate(slope) + cone.barrier(s) - slope @ s)
        faults["conjugate"] = distance(cone.conjugate_gradient(slope), s) + fenchel
    if isinstance(cone, Cone) and isinstance(cone.dual(), OwnDual):
        faults["dual"] = _nan_unless_finite(cone.dual_barrier(-slope))
    return faults
