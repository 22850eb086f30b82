"""Quadratic rows, against their closed-form optima."""

import numpy as np
import pytest
from io_samples import dense, load, optimum

import gordax as gx
from gordax.io import FormatError, FormatWarning

pytestmark = pytest.mark.filterwarnings("error")


def lp(cost, row, bounds):
    return f"min\n {cost}\nst\n q: {row}\nbounds\n {bounds}\nend\n"


CONVEX = [
    ("-3x - 4y", "[ x^2 + y^2 ] <= 1", "", -5),
    ("-3x - 4y", "- [ x^2 + y^2 ] >= -1", "", -5),
    ("-3x - 4y", "[ 2 x^2 + 2 y^2 ] / 2 <= 1", "", -5),
    ("-3x - 4y", "[ 1e-8 x^2 + 1e-8 y^2 ] <= 1e-8", "", -5),
    ("x", "- 20 x + [ x^2 ] <= -99", "", 9),
    ("t - 2x", "- t + [ x^2 ] <= 0", "", -1),
    ("-x", "[ x^2 - 2 x * y + y^2 ] <= 4", "y <= 1", -3),
    ("t", "[ x^2 + y^2 - t^2 ] <= 0", "x = 3\n y = 4", 5),
    ("-t", "[ x^2 - 4 t^2 ] <= -16", "x = 3\n -inf <= t <= 0", 2.5),
    ("y + 4z", "[ x^2 - 2 y * z ] <= 0", "x = 2", 4 * 2**0.5),
    ("y - 4z", "[ y * z ] <= -9", "-inf <= z <= 0", 12),
    ("x", "x + [ x * y - y * x ] = 2", "", 2),
]


@pytest.mark.parametrize("cost, row, bounds, value", CONVEX)
def test_convex_rows_are_read_and_written(tmp_path, cost, row, bounds, value):
    problem = load(tmp_path, "a.lp", lp(cost, row, bounds))
    assert optimum(problem) == pytest.approx(value, rel=1e-5)
    for name in ("b.lp", "b.mps"):
        gx.write(problem, tmp_path / name)
        back = gx.read(tmp_path / name)
        assert optimum(back) == pytest.approx(value, rel=1e-5)
        assert back.names == problem.names


@pytest.mark.parametrize(
    "row, bounds",
    [
        ("[ x^2 + 3 x * y + y^2 ] <= 1", ""),
        ("[ x^2 + 2.001 x * y + y^2 ] <= 1", ""),
        ("[ x * y ] <= 1", ""),
        ("[ x^2 + x * y ] <= 0", ""),
        ("[ x^2 - y^2 ] <= 0", "y free"),
        ("[ x^2 - y^2 ] <= 1", ""),
        ("z + [ x^2 - y^2 ] <= 0", ""),
        ("[ x^2 - y^2 - z^2 ] <= 0", ""),
        ("[ x^2 - y * z ] <= 0", "z >= -1"),
        ("1 <= [ x^2 + y^2 ] <= 2", ""),
    ],
)
def test_other_rows_are_refused_by_name(tmp_path, row, bounds):
    with pytest.raises(
        FormatError, match="line 4: the quadratic row 'q' is not convex"
    ):
        load(tmp_path, "a.lp", lp("x", row, bounds))


def mps(Q, a, side, section="QCMATRIX", digits=17):
    lines = ["ROWS", " N cost", " L q", "COLUMNS"]
    lines += [f" x{j} q {value}" for j, value in enumerate(a)]
    lines += ["RHS", f" rhs q {side}", f"{section} q"]
    Q = Q if section == "QCMATRIX" else np.triu(2 * Q)
    lines += [f" x{i} x{j} {Q[i, j]:.{digits}g}" for i, j in np.argwhere(Q)]
    return "\n".join([*lines, "ENDATA"])


@pytest.mark.parametrize("section", ["QCMATRIX", "QSECTION"])
@pytest.mark.parametrize("rank", [1, 3, 8])
def test_the_cone_measures_what_the_row_does(tmp_path, rng, section, rank):
    F = rng.normal(size=(rank, 8)) * 10.0 ** rng.integers(-3, 3, 8)
    a = rng.normal(size=8)
    x = rng.normal(size=(8, 20))
    data = dense(load(tmp_path, "a.mps", mps(F.T @ F, a, 3.0, section)))
    s = data["h"][:, None] - data["G"] @ x
    room = 3 - a @ x - ((F @ x) ** 2).sum(0)
    np.testing.assert_allclose(s[0] ** 2 - (s[1:] ** 2).sum(0), room, rtol=1e-9)
    assert len(s) == 2 + rank


def test_a_sparse_row_has_a_sparse_cone(tmp_path):
    n = 400
    differences = np.diff(np.eye(n), axis=0)
    text = mps(differences.T @ differences, np.zeros(n), 1.0)
    assert np.count_nonzero(dense(load(tmp_path, "a.mps", text))["G"]) < 3 * n


def test_a_row_that_rounding_spoilt_is_read_with_a_warning(tmp_path, rng):
    f = rng.normal(size=6)
    with pytest.warns(FormatWarning, match="'q' is convex only to rounding"):
        problem = load(tmp_path, "a.mps", mps(np.outer(f, f), 0 * f, 1.0, digits=7))
    G = dense(problem)["G"]
    np.testing.assert_allclose(G.T @ G, np.outer(f, f), rtol=1e-5)


def test_a_cone_whose_axis_may_be_negative_is_not_written(tmp_path):
    cone = dict(G=-np.eye(2), h=np.zeros(2), cones=[gx.SecondOrder(2)])
    for bounds in (dict(), dict(ub=0.0)):
        with pytest.raises(FormatError, match="would also admit the cone's negative"):
            gx.write(gx.Problem([1.0, 0.0], **cone, **bounds), tmp_path / "a.lp")
