"""Small files with known optima, and ways to compare and solve what is read."""

import clarabel
import jax
import numpy as np
import scipy.sparse as sp

from gordax import cones
from gordax.io import read

jax.config.update("jax_enable_x64", True)

# The rows hold a in [2, 5], b in [3, 4], c in [1, 3] and d in [-1, 6]. The maximum is
# at (5, 3, 3, -1, 2.5, -2): 5 - 30 + 300 + 1000 + 5 - 2 + 0.25 = 1278.25.
MPS = """\
* Every section of a linear program.
NAME demo
OBJSENSE
    MAX
ROWS
 N profit
 G ra
 L rb
 E rc
 E rd
 E link
COLUMNS
 a profit 1 ra 1
 b profit -1.0e+1 rb 1
 c profit 100 rc 1
 d profit -1000 rd 1
 e profit 2 link 2
 f profit 1
RHS
 rhs ra 2 rb 4
 rhs rc 1 rd 6
 rhs link 5 profit -0.25
RANGES
 rng ra -3 rb 1
 rng rc 2 rd -7
BOUNDS
 FR bnd d
 LO bnd e 0.5
 MI bnd f
 UP bnd f -2
ENDATA
"""

# Minimise x² + xy + y² - 6x - 6y with x + y ≤ 2 and x ≤ 0.5: -8.75 at (0.5, 1.5).
FIXED = """\
* Names with spaces, and sets without names.
NAME          TWO WORDS
ROWS
 N  MY COST
 L  CAP 1
COLUMNS
    USE X     MY COST        -6.0e+0   CAP 1               1.
    USE Y     MY COST            -6.   CAP 1               1.
RHS
              CAP 1               2.
BOUNDS
 UP           USE X              0.5
QUADOBJ
    USE X     USE X               2.
    USE X     USE Y               1.
    USE Y     USE Y               2.
ENDATA
"""

# Minimise x + 4y with xy ≥ 9 and y ≥ 2: 12.5 at (4.5, 2).
SDPA = """\
* A block of order two, and a diagonal one.
2 = variables
2 = blocks
(2, -2)
{1.0, 4.0e+0}
0 1 1 2 -3.0
0 2 1 1 2.0
1 1 1 1 1.0
1 2 2 2 1.0
2 1 2 2 1.0
2 2 1 1 1.0
"""

# Six separate parts: x0 ≥ 2e^(3/2), x1 ≥ 2e^(-3/2), 4·x2 ≥ 6², x3^¼·16^¾ ≥ 16,
# (4·x4)^¼·4^¾ ≥ 8, x5² ≥ 9; and min tr X with X₁₀ = 2, which is 4.
CBF = """\
# One block of each kind.
VER
3

POWCONES
1 2
2
1.0
3.0

POW*CONES
1 2
2
2.0
6.0

OBJSENSE
MAX

PSDVAR
1
2

VAR
6 2
F 5
L+ 1

PSDCON
1
2

CON
16 6
EXP 3
EXP* 3
QR 3
@0:POW 3
@0:POW* 3
L= 1

OBJFCOORD
2
0 0 0 -1.0
0 1 1 -1.0

OBJACOORD
6
0 -1.0
1 -1.0
2 -1.0
3 -1.0
4 -1.0
5 -1.0e+0

OBJBCOORD
0.5

FCOORD
1
15 0 1 0 0.5

ACOORD
5
0 0 1.0
3 1 1.0
6 2 1.0
9 3 1.0
12 4 1.0

BCOORD
11
1 2.0
2 3.0
4 1.0
5 -2.0
7 2.0
8 6.0
10 16.0
11 16.0
13 3.0
14 8.0
15 -2.0

HCOORD
2
0 5 0 0 1.0
0 5 1 1 1.0

DCOORD
1
0 1 0 3.0
"""

# Four separate parts. The disc gives 3a + 4b = 25; c in [2, 5] gives 2c - c²/2 = 2 at
# its lower end; d = 7 - e with e ≥ -1 gives 8; and f ≤ -2. With the constant, 33.25.
LP = """\
\\ Every section of a continuous problem.
Maximize
 gain: 3 a + 4b + 2 c + d + 1.0E+0 f
   + [ - c ^ 2 ] / 2 + 0.25
Subject To
 disc: [ a^2 + b * b ] <= 25
 band: 4 <= 2 c <= 10
 link: d + e = 7
 - d >= -20
Bounds
 a free
 -1 <= e <= 6.5
 -inf <= f <= -2
End
"""

SAMPLES = {"a.lp": LP, "a.mps": MPS, "a.qps": FIXED, "a.dat-s": SDPA, "a.cbf": CBF}
OPTIMA = {
    "a.lp": 33.25,
    "a.mps": 1278.25,
    "a.qps": -8.75,
    "a.dat-s": 12.5,
    "a.cbf": 0.5 - (2 * np.exp(1.5) + 2 * np.exp(-1.5) + 9 + 16 + 16 + 3 + 4),
}


def load(folder, name, content, **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read(path, **options)


def dense(problem):
    """All the numbers of a problem, with absent blocks filled in."""
    n = len(problem.c)
    data = dict(c=problem.c, offset=problem.offset, sense=problem.sense)
    for name, rows in (("P", n), ("A", 0), ("G", 0)):
        matrix = getattr(problem, name)
        absent = matrix is None
        matrix = matrix.todense() if hasattr(matrix, "todense") else matrix
        data[name] = np.zeros((rows, n)) if absent else np.asarray(matrix)
    data["P"] = (data["P"] + data["P"].T) / 2
    infinite = np.full(n, np.inf)
    for name, absent in dict(b=[], h=[], lb=-infinite, ub=infinite).items():
        value = getattr(problem, name)
        data[name] = absent if value is None else value
    return {name: np.asarray(value, float) for name, value in data.items()}


def assert_same(one, other, rtol=0.0):
    expected = dense(other)
    for name, value in dense(one).items():
        assert value.shape == expected[name].shape, name
        np.testing.assert_allclose(value, expected[name], rtol=rtol, err_msg=name)
    first, second = (list(jax.device_get(p.cones)) for p in (one, other))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-15)


def optimum(problem):
    """The file's optimal value, by Clarabel."""
    data = dense(problem)
    kinds = []
    for cone in jax.device_get(problem.cones):
        if isinstance(cone, cones.PSD):
            kinds.append(clarabel.PSDTriangleConeT(cone.order))
        elif isinstance(cone, cones.Power):
            kinds.append(clarabel.PowerConeT(float(cone.alpha)))
        elif isinstance(cone, cones.Exponential):
            kinds.append(clarabel.ExponentialConeT())
        else:
            kinds.append(getattr(clarabel, f"{type(cone).__name__}ConeT")(cone.dim))
    eye = np.eye(len(data["c"]))
    sides = np.r_[-data["lb"], data["ub"]]
    finite = np.isfinite(sides)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    result = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(data["P"])),
        data["c"],
        sp.csc_matrix(np.r_[data["A"], data["G"], np.r_[-eye, eye][finite]]),
        np.r_[data["b"], data["h"], sides[finite]],
        [
            clarabel.ZeroConeT(len(data["b"])),
            *kinds,
            clarabel.NonnegativeConeT(finite.sum()),
        ],
        settings,
    ).solve()
    assert str(result.status) == "Solved"
    return problem.sense * (result.obj_val + float(problem.offset))
