"""LP files, against HiGHS."""

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from io_samples import LP, assert_same, dense, load

import gordax as gx

pytestmark = pytest.mark.filterwarnings("error")


def highs(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    return solver


def as_highs_reads(path):
    model = highs(path).getModel()
    lp = model.lp_
    a = model.lp_.a_matrix_
    q = model.hessian_
    n = lp.num_col_
    sense = int(lp.sense_)
    M = sp.csc_array((a.value_, a.index_, a.start_), (lp.num_row_, n)).toarray()
    P = np.zeros((n, n))
    if q.dim_:
        P = sp.csc_array((q.value_, q.index_, q.start_), (n, n)).toarray()
    lower = np.array(lp.row_lower_)
    upper = np.array(lp.row_upper_)
    equal = lower == upper
    signs = np.where(np.isfinite(lower), -1, 1)
    return gx.Problem(
        sense * np.array(lp.col_cost_),
        P=sense * (P + np.tril(P, -1).T),
        A=M[equal],
        b=upper[equal],
        G=(signs[:, None] * M)[~equal],
        h=np.where(signs < 0, -lower, upper)[~equal],
        lb=np.array(lp.col_lower_),
        ub=np.array(lp.col_upper_),
        offset=sense * lp.offset_,
        sense=sense,
        names=gx.Names(columns=tuple(lp.col_names_)),
    )


STYLES = {
    "a term a line": "\\* title *\\\n\nmax \no:\n+7 ONE\n+3 x(1)\n+ [\n-2 x(1) ^ 2\n"
    "+1.0 x(1) * x(2)\n-4 x(2) ^ 2\n] / 2\n\ns.t.\n\nc_l_r_:\n+1 x(1)\n-2 z\n>= 1\n\n"
    "bounds\n 1 <= ONE <= 1\n -inf <= z <= +inf\nend\n",
    "no indent": "Maximize\nOBJ: 3 x + w(1,_2)\nSubject To\n_C1: w(1,_2) + x <= 4\n"
    "_dummy: __dummy = 0\nBounds\nx <= -1\nEnd",
    "signs": "MIN\n obj: +3 x - - y + [ 2 x * x +1 x * y +4 y * y ]/2 +7\nST\n"
    " r: +1 x +1 y <= +4\n empty: <= +3\nBOUNDS\n x FREE\nbin\ngen\nsemi\nEND\n",
    "no spaces": "minimum\n2e1x+3e+2ex-.5y\nsuch that\nc:x+2y>=1\nx-y=-2.\nend\n",
    "senses": "min\n x\nst\n x < 1\n x =< 2\n x > 3\n x => 4\n x + x = 5\nend\n",
    "bounds": "min\n a + b + c + d + e\nst\nbound\n 5 >= a >= 1\n 2 = b\n -3 <= c\n"
    " d >= -Infinity\n d <= 1e30\n 4 >= e\nend\n",
    "keywords as names": "min\n obj: inflow + stock + ending\nst\n min: inflow >= 1\n"
    " 2: stock + binder >= 1 \\ why\n end: ending <= 2\nend\n",
    "no objective": "minimize\nsubject to\n x + y >= 1\nend\n",
}


@pytest.mark.parametrize("style", STYLES)
def test_reading_agrees_with_highs(tmp_path, style):
    problem = load(tmp_path, "a.lp", STYLES[style])
    theirs = as_highs_reads(tmp_path / "a.lp")
    assert_same(problem, theirs)
    assert problem.names.columns == theirs.names.columns


@pytest.mark.parametrize("seed", range(3))
def test_files_pass_to_highs_and_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    n = 12
    F, A, G = rng.integers(-8, 9, (3, 4, n)) * (rng.random((3, 4, n)) < 0.5) / 4
    names = ("end", "x y", "x_y", "1st", "a-b", "free", "inflow", "é", "q[0]", "st")
    ub = rng.choice([np.inf, -1, 0, 2], n)
    problem = gx.Problem(
        rng.integers(1, 9, n) / 2,
        P=F.T @ F,
        A=A,
        b=rng.integers(-8, 9, 4),
        G=G,
        h=rng.integers(-8, 9, 4),
        lb=np.minimum(rng.choice([-np.inf, -3, 0], n), ub),
        ub=ub,
        offset=1.5,
        sense=(-1) ** seed,
        names=gx.Names(columns=(*names, "x:y", "\\")),
    )
    gx.write(problem, tmp_path / "a.lp")
    assert gx.read(tmp_path / "a.lp").names.columns == problem.names.columns
    assert_same(gx.read(tmp_path / "a.lp"), problem)
    assert_same(as_highs_reads(tmp_path / "a.lp"), with_a_fixed_variable(problem))
    for name in ("b.lp", "b.mps"):
        highs(tmp_path / "a.lp").writeModel(str(tmp_path / name))
        assert_same(gx.read(tmp_path / name), with_a_fixed_variable(problem))


def with_a_fixed_variable(problem):
    """In place of the objective's constant."""
    data = dense(problem)
    return gx.Problem(
        np.r_[data["c"], data["offset"]],
        P=np.pad(data["P"], (0, 1)),
        **{k: np.pad(data[k], ((0, 0), (0, 1))) for k in "AG"},
        **{k: data[k] for k in "bh"},
        **{k: np.r_[data[k], 1] for k in ("lb", "ub")},
        sense=problem.sense,
    )


@pytest.mark.parametrize("offset", [0.0, -10.0])
@pytest.mark.parametrize("name", ["y", "Constant"])
def test_the_constant_is_written_as_gurobi_does(tmp_path, name, offset):
    names = gx.Names(objective="cost", columns=("x", name))
    problem = gx.Problem([1.0, 2], lb=[0.0, 1], ub=[4.0, 1], offset=offset, names=names)
    gx.write(problem, tmp_path / "a.lp")
    text = (tmp_path / "a.lp").read_text()
    found = gx.read(tmp_path / "a.lp")
    for spelling in ("- 10.0 Constant\n", "\n Constant = 1"):
        assert (spelling in text) == bool(offset)
    assert_same(found, problem)
    assert found.names.columns == names.columns


def test_no_set_in_mps_has_the_name_of_a_row_or_column(tmp_path):
    names = gx.Names(columns=("BOUND", "BOUND1"), inequalities=("RHS",))
    data = dict(G=[[1.0, 2]], h=[3.0], lb=[-np.inf, 1], ub=[np.inf, 4], names=names)
    gx.write(problem := gx.Problem([1.0, 2], **data), tmp_path / "a.mps")
    assert_same(as_highs_reads(tmp_path / "a.mps"), problem)


@pytest.mark.parametrize(
    "old, new",
    [
        ("Maximize\n", "MAXIMISE: "),
        ("Subject To", "subject  to:"),
        ("Subject To\n", "s.t. "),
        ("\n - d", "\nLazy Constraints 2\n - d"),
        ("- d >= -20", "-20 <= -d"),
        ("- d >= -20", "-inf <= d <= 20"),
        ("- d >= -20", "\N{MINUS SIGN}d ≥ \N{MINUS SIGN}20"),
        ("4 <= 2 c <= 10", "4 <=\n 2 * c\n <=\n 10"),
        ("+ [ - c ^ 2 ] / 2", "- [c*c]/2"),
        ("[ a^2 + b * b ]", "0.5 [ 2 a ^2 ] + [ b^2.0 ]"),
        ("= 7", "== 7"),
        (" e", " gen"),
        (" e", " x[-1,a]"),
        (" a", " bin"),
    ],
)
def test_other_spellings(tmp_path, old, new):
    spelt = load(tmp_path, "a.lp", LP.replace(old, new))
    assert_same(spelt, load(tmp_path, "a.lp", LP))


def test_no_written_name_continues_a_number(tmp_path):
    names = gx.Names(columns=("e", "E5", "eels", "energy"))
    gx.write(gx.Problem(np.ones(4), names=names), tmp_path / "a.lp")
    written = highs(tmp_path / "a.lp").getLp().col_names_
    assert written == ["_e", "_E5", "_eels", "energy"]


def test_rows_get_distinct_names(tmp_path):
    text = "\\Problem name: plan\nmin\n x\nst\n"
    text += " x >= 1\n c1: x >= 2\n c1: x <= 9\n x <= 8\nend"
    names = load(tmp_path, "a.lp", text).names
    assert (names.problem, names.objective) == ("plan", "obj")
    assert names.inequalities == ("c1_1", "c1", "c1_3", "c4")


def test_discrete_variables_relax_to_their_hulls(tmp_path):
    text = "min\n a + b + c + d\nbounds\n a free\n b >= 1\n 2 <= c <= 5\n 2 <= d <= 5\n"
    text += "Binaries\n a b\nSemi-Continuous\n c\nGeneral\n d\nend\n"
    data = dense(load(tmp_path, "a.lp", text, relax=True))
    assert (data["lb"].tolist(), data["ub"].tolist()) == ([0, 1, 0, 2], [1, 1, 5, 5])
