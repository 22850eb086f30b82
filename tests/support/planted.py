"""Problems built round a known point, and disguises that must not change their answer.

All have one shape, so that a sweep compiles once. Everything here is NumPy.
"""

from typing import NamedTuple

import numpy as np

N = 6
EQUALITIES = 2
ROWS = 8
SPARE_COLUMNS = 2
SPARE_EQUALITIES = 2
SPARE_ROWS = 4
CORE = EQUALITIES + ROWS
FIRST_ROW = EQUALITIES + SPARE_EQUALITIES
SPARE = FIRST_ROW + ROWS
WEIGHTS = np.cos(np.arange(N))
"""The loss is `WEIGHTS @ x`."""


class Core(NamedTuple):
    """Equalities and then inequalities, with the loss's gradient in `c` and the sides."""

    P: np.ndarray
    c: np.ndarray
    rows: np.ndarray
    sides: np.ndarray
    x: np.ndarray
    gradient: np.ndarray


def core(rng, quadratic, mu=0.0):
    """A solution with clear margins, or else the central point at `mu`."""
    while True:
        rows = rng.integers(-8, 9, (CORE, N)) / 4
        active = EQUALITIES + (rng.integers(1, 4) if quadratic else N - EQUALITIES)
        if np.linalg.cond(rows[:active]) < 30 and np.all(np.any(rows, axis=1)):
            break
    root = rng.integers(-2, 3, (N, N)) / 2
    P = quadratic * (root @ root.T + np.eye(N)) / 4
    x = rng.integers(-16, 17, N) / 8
    tight = np.arange(CORE) < active
    equal = np.arange(CORE) < EQUALITIES
    large = rng.integers(2, 17, CORE) / 8
    s = np.where(tight, mu / large, large)
    z = np.where(tight, large, mu / large)
    s[equal] = 0
    kept = tight | (mu > 0)
    B = rows[kept]
    give = np.diag(s[kept] / z[kept])
    rhs = np.r_[WEIGHTS, np.zeros(kept.sum())]
    adjoint = np.linalg.solve(np.block([[P, B.T], [B, -give]]), rhs)
    by_side = np.zeros(CORE)
    by_side[kept] = adjoint[N:]
    gradient = np.r_[-adjoint[:N], by_side]
    return Core(P, -P @ x - z @ rows, rows, rows @ x + s, x, gradient)


class Disguise:
    """Its rows are `mix` times the core's, and the core's `x` is `basis` times its own."""

    def __init__(self, core):
        self.core = core
        n = N + SPARE_COLUMNS
        self.mix = np.zeros((SPARE + SPARE_ROWS, CORE))
        self.mix[:EQUALITIES, :EQUALITIES] = np.eye(EQUALITIES)
        self.mix[FIRST_ROW:SPARE, EQUALITIES:] = np.eye(ROWS)
        self.basis = np.eye(N, n)
        self.cost = 1.0
        self.lb = np.full(n, -np.inf)
        self.ub = np.full(n, np.inf)
        self.c = np.zeros(n)
        self.curvature = np.zeros(n)
        self.rows, self.sides = np.zeros((len(self.mix), n)), np.zeros(len(self.mix))
        self.shift = np.zeros(N)
        self.zero_rows = 0

    def data(self):
        P, c, rows, sides, *_ = self.core
        c = c + P @ self.shift
        sides = sides - rows @ self.shift
        rows = self.mix @ rows @ self.basis + self.rows
        sides = self.mix @ sides + self.sides
        unused = ~np.any(rows, axis=1) & (sides == 0)
        sides[unused & (np.arange(len(rows)) >= SPARE + self.zero_rows)] = np.inf
        return dict(
            P=self.cost * self.basis.T @ P @ self.basis + np.diag(self.curvature),
            c=self.cost * c @ self.basis + self.c,
            A=rows[:FIRST_ROW],
            b=sides[:FIRST_ROW],
            G=rows[FIRST_ROW:],
            h=sides[FIRST_ROW:],
            lb=self.lb,
            ub=self.ub,
        )

    def point(self, x):
        return self.basis @ x + self.shift

    def gradient(self, found):
        """That in the core's data, from the one in the disguised data."""
        by_side = np.r_[found["b"], found["h"]] @ self.mix
        return np.r_[self.cost * self.basis @ found["c"], by_side]


def powers(rng, orders, size=None):
    """Factors within so many orders of ten, which round nothing but are no powers of 2."""
    reach = int(orders * np.log2(10))
    return 2.0 ** rng.integers(-reach, reach + 1, size) * rng.choice([1, 0.75], size)


def plain(rng, d):
    pass


def scaled_rows(rng, d):
    d.mix *= powers(rng, 4.5, (len(d.mix), 1))


def scaled_columns(rng, d):
    d.basis *= powers(rng, 4.5, d.basis.shape[1])


def scaled_cost(rng, d):
    d.cost = powers(rng, 9)


def scaled_solution(rng, d):
    factor = powers(rng, 6)
    d.basis, d.mix = d.basis * factor, d.mix / factor


def all_scaled(rng, d):
    rows = powers(rng, 3, (len(d.mix), 1))
    columns = powers(rng, 3, d.basis.shape[1])
    d.mix, d.sides, d.rows = rows * d.mix, rows[:, 0] * d.sides, rows * d.rows * columns
    d.basis, d.lb, d.ub = d.basis * columns, d.lb / columns, d.ub / columns
    d.cost = powers(rng, 3)
    d.c = d.cost * columns * d.c


def dependent_equalities(rng, d):
    d.mix[EQUALITIES:FIRST_ROW, :EQUALITIES] = rng.integers(-2, 3, (2, EQUALITIES))


def free_direction(rng, d):
    d.basis[:, N] = rng.integers(-2, 3, N)


def large_variable(rng, d):
    d.c[N] = 1
    d.lb[N] = 10.0 ** rng.integers(3, 8)


def large_penalty(rng, d):
    """A slack on the first row, at a price that keeps it at zero."""
    d.c[N] = 10.0 ** rng.integers(6, 10)
    d.lb[N] = 0
    d.rows[FIRST_ROW, N] = -1


def heavy_weight(rng, d):
    d.curvature[N] = 10.0 ** rng.integers(5, 10)
    d.c[N] = -d.curvature[N]


def pinned_variable(rng, d):
    d.basis[:, N] = rng.integers(-2, 3, N)
    d.lb[N] = d.ub[N] = rng.integers(-8, 9) / 4


def repeated_rows(rng, d):
    d.mix[SPARE:] = d.mix[FIRST_ROW + rng.integers(0, ROWS, SPARE_ROWS)]


def split_equality(rng, d):
    d.mix[SPARE], d.mix[SPARE + 1], d.mix[0] = d.mix[0], -d.mix[0], 0


def split_equality_at_zero(rng, d):
    """With the solution at the origin, the active rows have no terms at all."""
    split_equality(rng, d)
    d.shift = d.core.x


def row_repeats_equality(rng, d):
    d.mix[SPARE] = rng.choice([-1, 2]) * d.mix[0]


def rows_force_each_other(rng, d):
    first, second = d.mix[:EQUALITIES].copy()
    d.mix[:EQUALITIES] = 0
    d.mix[SPARE : SPARE + 3] = [first, second, -first - second]


def zero_row(rng, d):
    d.zero_rows = 1


def free_ray(rng, d):
    d.lb[N] = 1


WITH_INTERIOR = [
    plain,
    scaled_rows,
    scaled_columns,
    scaled_cost,
    scaled_solution,
    all_scaled,
    dependent_equalities,
    free_direction,
    large_variable,
    large_penalty,
    heavy_weight,
    pinned_variable,
]
"""These keep the central path too."""
WITHOUT_INTERIOR = [
    split_equality,
    split_equality_at_zero,
    row_repeats_equality,
    rows_force_each_other,
    zero_row,
    free_ray,
]


def crossed_rows(rng, d):
    d.mix[-1] = -d.mix[FIRST_ROW + 1]
    d.sides[-1] = -(10.0 ** rng.integers(-1, 2))


def crossed_equalities(rng, d):
    d.mix[EQUALITIES] = d.mix[0] - d.mix[1]
    d.sides[EQUALITIES] = 0.5


def crossed_bounds(rng, d):
    d.lb[N + 1] = 1
    d.ub[N + 1] = 0


def descent_ray(rng, d):
    d.c[N + 1] = -1
    d.lb[N + 1] = 0
    d.rows[FIRST_ROW + 2 : SPARE, N + 1] = -rng.integers(0, 3, ROWS - 2)


def disguised(seed, count, quadratic, *changes, mu=0.0):
    rng = np.random.default_rng(seed)
    members = [Disguise(core(rng, quadratic, mu)) for _ in range(count)]
    for member in members:
        for change in changes:
            change(rng, member)
    return members


def stacked(members):
    each = [member.data() for member in members]
    return {name: np.stack([data[name] for data in each]) for name in each[0]}


def degree(data):
    """The number of rows in the barrier, for each member."""
    free = data["lb"] != data["ub"]
    bounds = np.isfinite(data["lb"]) * 1 + np.isfinite(data["ub"])
    return np.isfinite(data["h"]).sum(-1) + (free * bounds).sum(-1)


def backward_error(data, solution):
    """Each member's worst `|residual| / (1 + terms)`, over all rows and columns."""
    d = {name: np.asarray(value, float) for name, value in data.items()}
    x, s, y, z, low, up = (
        np.asarray(getattr(solution, name), float)
        for name in ("x", "s", "y", "z", "z_lb", "z_ub")
    )

    def error(*terms):
        terms = np.concatenate([t if t.ndim == 3 else t[..., None] for t in terms], -1)
        return np.max(np.abs(terms.sum(-1)) / (1 + np.abs(terms).sum(-1)), -1)

    def by(matrix, vector):
        return matrix * vector[:, None]

    live = np.isfinite(d["h"])
    pulls = by(d["P"], x), by(d["A"].swapaxes(1, 2), y), by(d["G"].swapaxes(1, 2), z)
    outside = np.maximum(np.maximum(d["lb"] - x, x - d["ub"]), 0) / (1 + 2 * np.abs(x))
    errors = [
        error(by(d["A"], x), -d["b"]),
        error(by(d["G"], x) * live[..., None], s * live, -np.where(live, d["h"], 0)),
        error(*pulls, d["c"], -low, up),
        outside.max(-1),
    ]
    return np.max(errors, axis=0)


def assert_certificates(data, solution, status, tolerance):
    """Each member's Farkas certificate or ray: its sign, its cone and its equations."""
    for i in range(len(data["c"])):
        d = {name: np.asarray(value[i], float) for name, value in data.items()}
        x, y, z, low, up = (
            np.asarray(getattr(solution, name)[i], float)
            for name in ("x", "y", "z", "z_lb", "z_ub")
        )
        identity = np.eye(len(x))
        rows = np.vstack([d["A"], d["G"], -identity, identity])
        sides = np.r_[d["b"], d["h"], -d["lb"], d["ub"]]
        live = np.isfinite(sides)
        equal = np.arange(len(sides)) < len(y)
        if status == "infeasible":
            duals = np.r_[y, z, low, up]
            assert np.all(duals[~equal] >= 0) and not duals[~live].any()
            assert abs(sides[live] @ duals[live] + 1) < 1e-2
            defect = np.abs(duals @ rows)
            terms = np.abs(duals) @ np.abs(rows)
        else:
            assert abs(d["c"] @ x + 1) < 1e-2
            assert x @ d["P"] @ x <= tolerance * (1 + np.abs(d["P"]).max() * (x @ x))
            defect = np.where(equal, np.abs(rows @ x), rows @ x)[live]
            terms = (np.abs(rows) @ np.abs(x))[live]
        assert np.all(defect <= tolerance * (1 + terms))
