"""What the entries of each format mean."""

import jax
import numpy as np
import pytest
from io_samples import (
    CBF,
    FIXED,
    MPS,
    OPTIMA,
    SAMPLES,
    SDPA,
    assert_same,
    dense,
    load,
    optimum,
)
from numpy import inf

import gordax as gx
from gordax.io import FormatError, FormatWarning
from gordax.model.problem import Names


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_have_their_closed_form_optima(tmp_path, name):
    problem = load(tmp_path, name, SAMPLES[name])
    assert optimum(problem) == pytest.approx(OPTIMA[name], rel=1e-6)


def test_names_are_kept(tmp_path):
    problem = load(tmp_path, "a.qps", FIXED)
    columns = ("USE X", "USE Y")
    assert problem.names == Names("TWO WORDS", "MY COST", columns, (), ("CAP 1",))
    problem = load(tmp_path, "a.mps", MPS)
    assert problem.names.equalities == ("link",)
    assert problem.names.inequalities[:4] == ("ra", "ra:range", "rb", "rb:range")
    assert problem.h.tolist() == [-2, 5, 4, -3, -1, 3, 6, 1]


def one_column(rest):
    return f"NAME\nROWS\n N cost\n G r\nCOLUMNS\n x cost 1 r 1\n{rest}\nENDATA\n"


@pytest.mark.filterwarnings("ignore::gordax.io.FormatWarning")
@pytest.mark.parametrize(
    "lines, lb, ub",
    [
        ("", 0, inf),
        ("UP b x 3", 0, 3),
        ("UP x 3", 0, 3),
        ("UP b x -3", -inf, -3),
        ("UP b x -3|LO b x 0", 0, -3),
        ("LO b x -5|UP b x -3", -5, -3),
        ("MI b x", -inf, inf),
        ("UP b x 2|MI x", -inf, 2),
        ("UP b x 2|PL b x", 0, inf),
        ("FR b x 0", -inf, inf),
        ("FX b x 7", 7, 7),
        ("LO b x -1e30|UP b x Infinity", -inf, inf),
        ("UP first x 1|UP second x 2", 0, 1),
        ("BV b x", 0, 1),
        ("LI b x 2|UI b x 4", 2, 4),
        ("LO b x 2|SC b x 4", 0, 4),
        ("LO b x 2|SI b x 4", 0, 4),
    ],
)
def test_bounds(tmp_path, lines, lb, ub):
    text = one_column("BOUNDS\n " + lines.replace("|", "\n "))
    data = dense(load(tmp_path, "a.mps", text, relax=True))
    assert (data["lb"], data["ub"], len(data["h"])) == (lb, ub, 1)


@pytest.mark.filterwarnings("ignore::gordax.io.FormatWarning")
@pytest.mark.parametrize(
    "rest, value",
    [
        (" x r 3\nRHS\n s r 8", 2),
        ("RHS\n s r 2\n t r 5", 2),
        ("RHS\n r 2 cost 3", -1),
        ("RHS\nRHS r 2", 2),
        ("RHS $ why\n *s* r 2 $ a comment", 2),
        ("RHS\n s r 0.2D+1", 2),
        ("RHS\n s r 0.2+001", 2),
        ("RHS\n s r 2\nRANGES\n s r 0\nOBJSENSE MAXIMIZE", 2),
        ("RHS\n s r 2\nQSECTION cost\n x x 3", 8),
        ("RHS\n s r 2\nENDATA\nNAME\nQMATRIX\n x x 3", 8),
        (" x cost 3\nOBJSENSE\nMAX\nQUADOBJ\n x x -2", 4),
    ],
)
def test_conventions_of_mps(tmp_path, rest, value):
    assert optimum(load(tmp_path, "a.mps", one_column(rest))) == pytest.approx(value)


def test_only_one_free_row_is_the_objective(tmp_path):
    text = "ROWS\n N one\n N two\nCOLUMNS\n RHS one 1 two 2\nENDATA"
    with pytest.warns(FormatWarning, match="line 3: the N row 'two' is dropped"):
        assert load(tmp_path, "a.mps", text).c.tolist() == [1]
    problem = load(tmp_path, "a.mps", "OBJNAME\n two\n" + text)
    assert problem.c.tolist() == [2] and problem.G is None


def test_qmatrix_lists_both_triangles(tmp_path):
    mirror = "QMATRIX\n    USE Y     USE X               1."
    full = load(tmp_path, "a.qps", FIXED.replace("QUADOBJ", mirror))
    assert dense(full)["P"].tolist() == [[2, 1], [1, 2]]


def test_sdpa_blocks(tmp_path):
    problem = load(tmp_path, "a.dat-s", SDPA)
    assert list(problem.cones) == [gx.PSD(2), gx.Nonnegative(2)]
    lower = SDPA.replace("0 1 1 2", "0 1 2 1").replace("1.0, 4", "1.0,\n4")
    assert_same(load(tmp_path, "a.dat-s", lower), problem)


def cbf(variables, rows, b):
    """A file with constant rows."""
    entries = "".join(f"{k} {value}\n" for k, value in enumerate(b))
    head = f"VER\n4\nOBJSENSE\nMIN\nVAR\n{variables}\nCON\n{rows}\n"
    return f"{head}BCOORD\n{len(b)}\n{entries}"


def test_linear_domains_of_variables_are_bounds(tmp_path):
    text = cbf("6 5\nF 1\nL+ 1\nL- 1\nL= 1\nQ 2", "2 2\nF 1\nL- 1", [5, -7])
    data = dense(load(tmp_path, "a.cbf", text))
    assert data["lb"].tolist() == [-inf, 0, -inf, 0, -inf, -inf]
    assert data["ub"].tolist() == [inf, inf, 0, 0, inf, inf]
    assert data["h"].tolist() == [7, 0, 0]
    np.testing.assert_array_equal(data["G"][1:], -np.eye(6)[4:])


def test_standard_svecpsd_lists_the_lower_triangle_by_columns(tmp_path):
    text = cbf("1 1\nF 1", "6 1\nSVECPSD 6", [11, 21, 31, 22, 32, 33])
    assert load(tmp_path, "a.cbf", text).h.tolist() == [11, 21, 22, 31, 32, 33]


def mean(p):
    return np.prod(p) ** (1 / len(p)) if (p > 0).all() else -inf


@pytest.mark.parametrize(
    "kind, holds",
    {
        "ONENORM": lambda v: v[0] >= np.abs(v[1:]).sum(),
        "INFNORM": lambda v: v[0] >= np.abs(v[1:]).max(),
        "GMEAN": lambda v: mean(v[:3]) >= v[3],
        "GMEAN*": lambda v: 3 * mean(v[:3]) >= -v[3] >= 0,
        "GMEANABS": lambda v: mean(v[:3]) >= abs(v[3]),
        "GMEANABS*": lambda v: 3 * mean(v[:3]) >= abs(v[3]),
    }.items(),
)
def test_norms_and_means_hold_the_points_that_define_them(tmp_path, rng, kind, holds):
    problem = load(tmp_path, "a.cbf", cbf(f"4 1\n{kind} 4", "1 1\nF 1", [0]))
    (cone,) = problem.cones
    data = dense(problem)
    points = rng.normal(size=(300, 4)) * [1, 0.5, 0.5, 2] + [1.5, 0.5, 0.5, 0]
    inside = jax.jit(jax.vmap(cone.contains))(data["h"] - points @ data["G"].T)
    assert inside.tolist() == [holds(point) for point in points]
    assert 20 < inside.sum() < 280


def test_qics_files_subtract_b_and_list_the_upper_triangle(tmp_path):
    rows = "33 6\nSVECPSD 6\nHVECQRE 9\nSVECQE 5\nHVECPSD 4\nCRE 5\nCE 4"
    problem = load(tmp_path, "a.cbf", cbf("1 1\nF 1", rows, -np.arange(33)))
    assert problem.h.tolist() == [*range(29), 29, 31, 32, 30, 30]
    assert list(problem.cones) == [
        gx.PSD(3),
        gx.cones.QuantumRelativeEntropy(2, complex=True),
        gx.cones.QuantumEntropy(2),
        gx.cones.HermitianPSD(2),
        gx.cones.RelativeEntropy(2),
        gx.cones.RelativeEntropy(2),
    ]


@pytest.mark.parametrize(
    "name, old, new, named",
    [
        ("a.mps", " f profit", " M 'MARKER' 'INTORG'\n f profit", "line 19: .*'f'"),
        ("a.lp", "End", "Generals\n a\n b c\nEnd", "line 15: .*'a', 'b', 'c'"),
        ("a.cbf", "PSDCON", "PSDVARRANK1\n1\n0\nPSDCON", "variables of rank one"),
        ("a.cbf", "\nCON", "\nPSDCONRANK1\n1\n0\nCON", "constraints of rank one"),
        (
            "a.dat-s",
            "2 2 1 1 1.0",
            "2 2 1 1 1.0\n*INTEGER\n*RANK1\n*1",
            "line 13: .*RANK1",
        ),
        ("a.mps", "LO bnd e", "LI bnd e", "line 28: .*'e'"),
        ("a.cbf", "PSDCON", "INT\n2\n1\n4\nPSDCON", "'x1', 'x4'"),
        ("a.dat-s", "2 2 1 1 1.0", "2 2 1 1 1.0\n*INTEGER\n*2", "line 12: .*'x2'"),
    ],
)
def test_integers_are_refused_by_name_unless_relaxed(tmp_path, name, old, new, named):
    text = SAMPLES[name].replace(old, new)
    with pytest.raises(FormatError, match=named + ".*--relax"):
        load(tmp_path, name, text)
    relaxed = load(tmp_path, name, text, relax=True)
    assert_same(relaxed, load(tmp_path, name, SAMPLES[name]))


def test_change_ends_the_first_problem(tmp_path):
    with pytest.warns(FormatWarning, match="after CHANGE are dropped"):
        changed = load(tmp_path, "a.cbf", CBF + "CHANGE\nOBJBCOORD\n9.0\n")
    assert_same(changed, load(tmp_path, "a.cbf", CBF))
