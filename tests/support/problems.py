"""Random problems, and checks of a solution that use NumPy and Clarabel alone."""

import clarabel
import numpy as np
import scipy.sparse

import gordax as gx


def unpack(vector):
    order = int(np.sqrt(2 * len(vector)))
    matrix = np.zeros((order, order))
    matrix[np.tril_indices(order)] = vector
    return (
        np.diag(np.diag(matrix))
        + (np.tril(matrix, -1) + np.tril(matrix, -1).T) / 2**0.5
    )


def pack(matrix):
    return (matrix * (2**0.5 + (1 - 2**0.5) * np.eye(len(matrix))))[
        np.tril_indices(len(matrix))
    ]


def interior(rng, cone, dual=False):
    """A random point inside a basic cone or its dual."""
    if isinstance(cone, gx.Nonnegative):
        return rng.uniform(0.1, 2, cone.dim)
    if isinstance(cone, gx.SecondOrder):
        u = rng.normal(size=cone.dim - 1)
        return np.r_[np.linalg.norm(u) + rng.uniform(0.1, 1), u]
    if isinstance(cone, gx.RotatedSecondOrder):
        u = rng.uniform(0.5, 2)
        w = rng.normal(size=cone.dim - 2)
        return np.r_[u, w @ w / (2 * u) + rng.uniform(0.1, 1), w]
    if isinstance(cone, gx.PSD):
        root = rng.normal(size=(cone.order, cone.order))
        return pack(root @ root.T / cone.order + 0.1 * np.eye(cone.order))
    u = rng.uniform(0.5, 2)
    v = rng.uniform(0.5, 2)
    w = rng.uniform(-0.9, 0.9)
    if isinstance(cone, gx.Exponential):
        if dual:
            return np.array([-u, w, u * np.exp(-w / u - 1) + v / 2])
        return np.array([w, u, u * np.exp(w / u) + v / 2])
    a = float(cone.alpha)
    mean = (u / a) ** a * (v / (1 - a)) ** (1 - a) if dual else u**a * v ** (1 - a)
    return np.array([u, v, w * mean])


def depth(cone, v, dual=False):
    """Positive exactly when `v` is strictly inside a basic cone or its dual."""
    if isinstance(cone, gx.Nonnegative):
        return np.min(v, initial=np.inf)
    if isinstance(cone, gx.SecondOrder):
        return v[0] - np.linalg.norm(v[1:])
    if isinstance(cone, gx.PSD):
        return np.linalg.eigvalsh(unpack(v))[0]
    x, y, z = v
    if isinstance(cone, gx.Exponential):
        x, y = (x - y, -x) if dual else (x, y)
        return min(y, z) if min(y, z) <= 0 else y * np.log(z / y) - x
    a = float(cone.alpha)
    x, y = (x / a, y / (1 - a)) if dual else (x, y)
    return min(x, y) if min(x, y) <= 0 else x**a * y ** (1 - a) - abs(z)


def least_depth(cones, v, dual=False):
    parts = np.split(np.asarray(v), np.cumsum([cone.dim for cone in cones])[:-1])
    return min(depth(c, part, dual) for c, part in zip(cones, parts, strict=True))


def random_data(rng, cones, n, p, quadratic=False, bounds=False):
    """Arguments of a `Problem` that is strictly feasible on both sides."""
    s = np.concatenate([interior(rng, cone) for cone in cones])
    z = np.concatenate([interior(rng, cone, dual=True) for cone in cones])
    x = rng.normal(size=n)
    y = rng.normal(size=p)
    A = rng.normal(size=(p, n))
    G = rng.normal(size=(len(s), n))
    data = dict(c=-A.T @ y - G.T @ z, A=A, b=A @ x, G=G, h=G @ x + s)
    if quadratic:
        root = rng.normal(size=(n, n))
        data["P"] = root @ root.T / n + 0.1 * np.eye(n)
        data["c"] -= data["P"] @ x
    if bounds:
        data["lb"] = x - rng.uniform(0.1, 2, n)
        data["ub"] = x + rng.uniform(0.1, 2, n)
    return data


def filled(data):
    """The data with every absent block spelled out."""
    n = len(data["c"])
    none = dict(P=np.zeros((n, n)), A=np.zeros((0, n)), b=[], G=np.zeros((0, n)), h=[])
    full = none | dict(lb=-np.inf, ub=np.inf) | data
    full = {k: np.asarray(v, float) for k, v in full.items() if k != "cones"}
    return full | {k: np.broadcast_to(full[k], n) for k in ("lb", "ub")}


def residuals(data, solution):
    """The largest errors of the primal and the dual equations."""
    d = filled(data)
    x, s, y, z = (np.asarray(getattr(solution, name), float) for name in "xsyz")
    on = d["h"] < 1e20
    primal = np.r_[d["A"] @ x - d["b"], (d["G"] @ x + s - d["h"])[on]]
    primal = np.r_[primal, np.maximum(d["lb"] - x, 0), np.maximum(x - d["ub"], 0)]
    dual = (d["P"] + d["P"].T) @ x / 2 + d["c"] + d["A"].T @ y + d["G"].T @ z
    dual += np.asarray(solution.z_ub) - np.asarray(solution.z_lb)
    return np.abs(primal).max(), np.abs(dual).max()


def duality_gap(data, solution):
    d = filled(data)
    x = np.asarray(solution.x, float)
    gap = np.asarray(solution.s, float) @ np.asarray(solution.z, float)
    for room, dual in ((x - d["lb"], solution.z_lb), (d["ub"] - x, solution.z_ub)):
        gap += np.where(room < 1e19, room, 0) @ np.asarray(dual)
    return gap


def assert_farkas(data, solution, cones=None, tolerance=1e-7):
    assert solution.status == gx.Status.infeasible
    d = filled(data)
    y, z, low, up = (
        np.asarray(getattr(solution, k)) for k in ("y", "z", "z_lb", "z_ub")
    )
    sides = np.r_[d["b"], d["h"], -d["lb"], d["ub"]]
    margin = -np.where(sides < 1e20, sides, 0) @ np.r_[y, z, low, up]
    assert margin > 0
    assert np.abs(d["A"].T @ y + d["G"].T @ z - low + up).max() <= tolerance * margin
    assert min(low.min(), up.min()) >= 0
    assert least_depth(cones or [gx.Nonnegative(len(z))], z, dual=True) >= -tolerance


def assert_ray(data, solution, cones=None, tolerance=1e-7):
    assert solution.status == gx.Status.unbounded
    d = filled(data)
    x = np.asarray(solution.x)
    margin = -d["c"] @ x
    assert margin > 0
    on = d["h"] < 1e20
    s = np.where(on, solution.s, 0)
    assert (
        np.abs(np.r_[d["P"] @ x, d["A"] @ x, on * (d["G"] @ x) + s]).max()
        <= tolerance * margin
    )
    assert np.all(x[d["lb"] > -1e20] >= -tolerance) and np.all(
        x[d["ub"] < 1e20] <= tolerance
    )
    assert least_depth(cones or [gx.Nonnegative(len(s))], s) >= -tolerance


def clarabel_solve(data, cones=None, tolerance=None):
    d = filled(data)
    kinds = {
        gx.Nonnegative: lambda cone: clarabel.NonnegativeConeT(cone.dim),
        gx.SecondOrder: lambda cone: clarabel.SecondOrderConeT(cone.dim),
        gx.PSD: lambda cone: clarabel.PSDTriangleConeT(cone.order),
        gx.Exponential: lambda cone: clarabel.ExponentialConeT(),
        gx.Power: lambda cone: clarabel.PowerConeT(float(cone.alpha)),
    }
    identity = np.eye(len(d["c"]))
    low = d["lb"] > -1e20
    up = d["ub"] < 1e20
    blocks = [
        *(cones or [gx.Nonnegative(len(d["h"]))]),
        gx.Nonnegative(low.sum() + up.sum()),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if any(isinstance(cone, gx.PSD) for cone in blocks):
        # With its default of 1e-8, Clarabel fails most small SDPs that have equalities.
        settings.static_regularization_constant = 1e-6
    if tolerance:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    return clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(d["P"] + d["P"].T) / 2),
        d["c"],
        scipy.sparse.csc_matrix(
            np.vstack([d["A"], d["G"], -identity[low], identity[up]])
        ),
        np.r_[d["b"], d["h"], -d["lb"][low], d["ub"][up]],
        [clarabel.ZeroConeT(len(d["b"]))] + [kinds[type(c)](c) for c in blocks],
        settings,
    ).solve()
