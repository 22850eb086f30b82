"""The random problems of Nesterov (2008), section 6: `Ax = b, x ∈ K`, with `n/3` rows."""

import numpy as np

import gordax as gx

CONES = {
    "LP": None,
    "Lorentz": gx.SecondOrder(3),
    "power 1/2": gx.AsymmetricPower(1 / 2),
    "power 1/3": gx.AsymmetricPower(1 / 3),
    "exponential": gx.AsymmetricExponential(),
}


def _inside(
    rng: np.random.Generator, cone: gx.Cone | None, n: int, dual: bool
) -> np.ndarray:
    if cone is None:
        return rng.uniform(0, 1, n)
    u, v, t = rng.uniform(0, 1, (3, n // 3))
    if isinstance(cone, gx.SecondOrder):
        u = 2 * u - 1
        v = 2 * v - 1
        rows = (np.hypot(u, v) + t, u, v)
    elif isinstance(cone, gx.Power):
        a = float(cone.alpha)
        mean = u**a * v ** (1 - a) / (a**a * (1 - a) ** (1 - a) if dual else 1)
        rows = (u, v, (2 * t - 1) * mean)
    else:
        first = u * np.log(v / u) - t
        rows = (-u, -u - first, v) if dual else (first, u, v)
    return np.stack(rows, axis=1).ravel()


def paper_problem(n: int, seed: int, cone: gx.Cone | None = None) -> gx.Problem:
    """`A` is uniform in `[−1, 1]`; `b = Ax₀` and `c = s₀` for random interior points."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 1, (n // 3, n))
    x = _inside(rng, cone, n, dual=False)
    s = _inside(rng, cone, n, dual=True)
    return gx.Problem.standard(s, A, A @ x, None if cone is None else [cone] * (n // 3))
