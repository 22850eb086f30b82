"""A well-conditioned problem with a known solution, and ways to write it that hide that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .faces import Contact, Face, Matrix, Vector

Data = dict[str, Float[np.ndarray, "..."]]

N = 10
EQUALITIES = 2
ROWS = 18
"""The rows are shared among as many cones as they can hold."""
_WELL_CONDITIONED = 1e3


class Core(NamedTuple):
    """The problem in natural units. Its first cones are active, with these pairs."""

    data: Data
    pairs: list[tuple[Vector, Vector]]
    status: str = "optimal"
    margin: float = np.inf
    """Its distance from a kink."""


class Units(NamedTuple):
    """The user's `x` is `columns · x + origin`, and the rest multiply the data."""

    columns: Vector = np.ones(N)
    origin: Vector = np.zeros(N)
    cost: float = 1.0
    equalities: Vector = np.ones(EQUALITIES)
    rows: Matrix = np.eye(ROWS)
    bound: float = np.inf

    def written(self, data: Data) -> Data:
        D = self.columns
        a = self.origin
        P = self.cost * data["P"] / D / D[:, None]
        A = self.equalities[:, None] * data["A"] / D
        G = self.rows @ data["G"] / D
        b = self.equalities * data["b"] + A @ a
        h = self.rows @ data["h"] + G @ a
        c = self.cost * data["c"] / D - P @ a
        return dict(
            P=P, c=c, A=A, b=b, G=G, h=h, lb=a - self.bound * D, ub=a + self.bound * D
        )

    def natural(self, data: Data) -> Data:
        P, c, A, b, G, h = (data[k].astype(np.longdouble) for k in "PcAbGh")
        D = self.columns
        a = self.origin
        back = np.linalg.inv(self.rows)
        unscaled = dict(
            P=P * D * D[:, None] / self.cost,
            c=(c + P @ a) * D / self.cost,
            A=A * D / self.equalities[:, None],
            b=(b - A @ a) / self.equalities,
            G=back @ G * D,
            h=back @ (h - G @ a),
        )
        return {name: value.astype(float) for name, value in unscaled.items()}


class Member(NamedTuple):
    data: Data
    """As the solver gets them, and rounded to their type."""
    units: Units
    status: str
    x: Vector
    """In natural units, as are the loss `weights @ x` and its gradient in `c` and `h`."""
    weights: Vector
    gradient: Vector | None
    margin: float


def _matrix(data: Data, contacts: list[Contact]) -> tuple[Matrix, Matrix, Matrix]:
    """That of the optimality conditions on the active face, its normals and curvature."""
    normals = scipy.linalg.block_diag(*(contact.N for contact in contacts))
    curvature = scipy.linalg.block_diag(*(contact.curvature for contact in contacts))
    G = data["G"][: len(normals)]
    rows = np.vstack([data["A"], normals.T @ G])
    top = data["P"] + G.T @ curvature @ G
    return np.block([[top, rows.T], [rows, 0 * rows @ rows.T]]), normals, curvature


def _solved(face: Face, data: Data, core: Core, w: Vector) -> tuple[Vector, Vector]:
    """The solution of the rounded data by Newton's method, and the gradient of `w @ x`."""
    pairs = core.pairs
    for _ in range(5):
        contacts = [face.contact(*pair) for pair in pairs]
        x, pairs = _newton_step(data, contacts)
    return x, _gradient(data, contacts, w)


def _newton_step(
    data: Data, contacts: list[Contact]
) -> tuple[Vector, list[tuple[Vector, Vector]]]:
    """The next `x`, and the next pair of each active cone."""
    K, normals, curvature = _matrix(data, contacts)
    s = np.concatenate([contact.s for contact in contacts])
    z = np.concatenate([contact.z for contact in contacts])
    G = data["G"][: s.size]
    room = data["h"][: s.size] - s
    rhs = [G.T @ (curvature @ room - z) - data["c"], data["b"], normals.T @ room]
    unknowns = np.linalg.solve(K, np.concatenate(rhs))
    ds = room - G @ unknowns[:N]
    dz = normals @ unknowns[N + EQUALITIES :] - curvature @ ds
    count = len(contacts)
    pairs = zip(np.split(s + ds, count), np.split(z + dz, count), strict=True)
    return unknowns[:N], list(pairs)


def _gradient(data: Data, contacts: list[Contact], w: Vector) -> Vector:
    """That of `w @ x`, in `c` and then in `h`."""
    K, normals, curvature = _matrix(data, contacts)
    G = data["G"][: len(normals)]
    u = np.linalg.solve(K, np.pad(w, (0, len(K) - N)))
    by_h = curvature @ G @ u[:N] + normals @ u[N + EQUALITIES :]
    return np.r_[-u[:N], by_h, np.zeros(ROWS - by_h.size)]


def _well_conditioned(
    face: Face, rng: np.random.Generator, spectrum: Vector | None
) -> tuple[Data, list[Contact]]:
    """The matrices, and the contacts of the active cones."""
    is_linear = spectrum is not None and not np.any(spectrum)
    active = {1: N - EQUALITIES if is_linear else 5, 3: 4, 6: 2}[face.inside.size]
    while True:
        Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
        P = Q * (rng.uniform(0.5, 2, N) if spectrum is None else spectrum) @ Q.T
        A = rng.normal(size=(EQUALITIES, N)) / N**0.5
        G = rng.normal(size=(ROWS, N)) / N**0.5
        data = dict(P=(P + P.T) / 2, A=A, G=G)
        contacts = [face.contact(*face.pair(rng)) for _ in range(active)]
        even = data if is_linear else data | dict(P=np.eye(N))
        if np.linalg.cond(_matrix(even, contacts)[0]) < _WELL_CONDITIONED:
            return data, contacts


def _core(
    face: Face,
    rng: np.random.Generator,
    spectrum: Vector | None = None,
    size: float = 1.0,
    room: float | None = None,
    pressure: float = 1.0,
) -> Core:
    """`size` is that of the solution and of the active pairs, but not of the other slacks.

    One inactive slack has only so much `room`, and one dual is multiplied by `pressure`.
    """
    data, contacts = _well_conditioned(face, rng, spectrum)
    inactive = ROWS // face.inside.size - len(contacts)
    pairs = [(size * contact.s, size * contact.z) for contact in contacts]
    slacks = [rng.uniform(0.3, 2) * face.inside for _ in range(inactive)]
    pairs[0] = pairs[0][0], pressure * pairs[0][1]
    if room is not None:
        slacks[0] = face.contact(*face.pair(rng)).s + room * face.inside
    s = np.concatenate([s for s, _ in pairs] + slacks)
    z = np.concatenate([z for _, z in pairs] + [0 * v for v in slacks])
    x = size * rng.normal(size=N)
    y = size * rng.normal(size=EQUALITIES)
    c = -data["P"] @ x - data["A"].T @ y - data["G"].T @ z
    return Core(
        data | dict(c=c, b=data["A"] @ x, h=data["G"] @ x + s),
        pairs,
        margin=min(pressure, 1 if room is None else room),
    )


def _unsolvable(face: Face, rng: np.random.Generator, status: str) -> Core:
    """In eighths, so that float32 holds the ray or the Farkas certificate exactly."""

    def draw(*shape: int) -> np.ndarray:
        return rng.integers(-8, 9, shape) / 8

    F = draw(N - 3, N)
    A = draw(EQUALITIES, N)
    G = draw(ROWS, N)
    x = draw(N)
    c = draw(N)
    count = ROWS // face.inside.size
    some = np.kron(np.arange(count) % 2 == 0, face.inside)
    if status == "unbounded":
        ray = rng.integers(-2, 3, N - 1)
        for matrix, image in ((F, 0), (A, 0), (G, -some)):
            matrix[:, -1] = image - matrix[:, :-1] @ ray
        c[-1] = -c[:-1] @ ray - rng.choice([1, 1 / 64])
    h = G @ x + np.tile(face.inside, count)
    b = A @ x
    if status == "infeasible":
        A[-1] = -some @ G
        b[-1] = -some @ h - rng.choice([1, 1 / 64])
    return Core(dict(P=F.T @ F, c=c, A=A, b=b, G=G, h=h), [], status, margin=0)


def _scaled(face: Face, rng: np.random.Generator, bits: int = 13) -> Units:
    def factors(size: int) -> Vector:
        return 2.0 ** rng.integers(-bits, bits + 1, size)

    rows = np.repeat(factors(ROWS // face.inside.size), face.inside.size)
    cost = 2.0 ** rng.integers(-26, 27)
    return Units(factors(N), np.zeros(N), cost, factors(EQUALITIES), np.diag(rows))


def _atomic(far: float) -> Units:
    """Lengths of 1e-21 in float64, and 1e-9 in float32, whose squares must have a range."""
    unit = 2.0 ** round(-3.5 * np.log2(far))
    return Units(np.full(N, unit), cost=unit**2, rows=unit * np.eye(ROWS))


def _margin(rng: np.random.Generator, far: float) -> float:
    """A distance from a kink that the rounding of the data cannot cross."""
    return 10 ** rng.uniform(0, 3) / far if far > 1e3 else 10 ** rng.uniform(-5, -2)


def _stretched(face: Face, rng: np.random.Generator, most: float) -> Units:
    stretches = most ** rng.uniform(-1, 1, ROWS // face.inside.size)
    return Units(rows=scipy.linalg.block_diag(*map(face.automorphism, stretches)))


def _moved(rng: np.random.Generator, far: float, **more: float) -> Units:
    return Units(origin=far * rng.normal(size=N), **more)


Variant = Callable[[Face, np.random.Generator, float], tuple[Core, Units]]

VARIANTS: dict[str, Variant] = {
    "plain": lambda f, r, far: (_core(f, r), Units()),
    "linear cost": lambda f, r, far: (_core(f, r, np.zeros(N)), Units()),
    "moved origin": lambda f, r, far: (_core(f, r), _moved(r, far)),
    "moved, linear": lambda f, r, far: (_core(f, r, np.zeros(N)), _moved(r, far)),
    "scaled": lambda f, r, far: (_core(f, r), _scaled(f, r)),
    "automorphism": lambda f, r, far: (_core(f, r), _stretched(f, r, far)),
    "spread": lambda f, r, far: (_core(f, r, np.geomspace(1, 1e3, N)), Units()),
    "tiny solution": lambda f, r, far: (_core(f, r, size=1e-6), Units()),
    "far bounds": lambda f, r, far: (_core(f, r), Units(bound=10 ** r.uniform(3, 19))),
    "moved, bounds": lambda f, r, far: (_core(f, r), _moved(r, far, bound=1e9)),
    "weakly active": lambda f, r, far: (_core(f, r, room=0), Units()),
    "ray": lambda f, r, far: (_unsolvable(f, r, "unbounded"), Units()),
    "scaled ray": lambda f, r, far: (_unsolvable(f, r, "unbounded"), _scaled(f, r)),
    "conflict": lambda f, r, far: (_unsolvable(f, r, "infeasible"), Units()),
    "scaled conflict": lambda f, r, far: (
        _unsolvable(f, r, "infeasible"),
        _scaled(f, r),
    ),
    "wide spread": lambda f, r, far: (_core(f, r, np.geomspace(1, 1e5, N)), Units()),
    "widely scaled": lambda f, r, far: (
        _core(f, r),
        _scaled(f, r, 27 if far > 1e3 else 20),
    ),
    "atomic units": lambda f, r, far: (_core(f, r), _atomic(far)),
    "nearly active": lambda f, r, far: (_core(f, r, room=_margin(r, far)), Units()),
    "nearly inactive": lambda f, r, far: (
        _core(f, r, pressure=_margin(r, far)),
        Units(),
    ),
}
"""Each takes a face, a generator, and how far the data's type lets the origin go."""


def member(face: Face, variant: str, seed: int, dtype: str) -> Member:
    rng = np.random.default_rng([seed, list(VARIANTS).index(variant)])
    far = 1e6 if np.dtype(dtype) == np.float64 else 300.0
    core, units = VARIANTS[variant](face, rng, far)
    data = {k: v.astype(dtype) for k, v in units.written(core.data).items()}
    w = rng.normal(size=N)
    x = np.zeros(N)
    gradient = None
    if core.status == "optimal":
        x, gradient = _solved(face, units.natural(data), core, w)
    return Member(data, units, core.status, x, w, gradient, core.margin)
