"""Whatever changes a problem is honoured, or named."""

import pickle
import tracemalloc

import pytest
from io_samples import MPS, SAMPLES, assert_same, dense, load, optimum

from gordax.io import FormatError, FormatWarning, limits

pytestmark = pytest.mark.filterwarnings("error")

# 3x + 2y with x + y ≤ 4 ranges from 0 to 12.
PLAIN = "NAME\nROWS\n N gain\n L cap\nCOLUMNS\n x gain 3 cap 1\n y gain 2 cap 1\n"
PLAIN += "RHS\n rhs cap 4\nENDATA\n"


@pytest.mark.parametrize(
    "head, value",
    [
        ("*SENSE:Minimize", 0),
        ("OBJSENSE\n MAX", 12),
        ("* It makes no sense: maximize the rest", 0),
    ],
)
def test_the_sense_is_honoured(tmp_path, head, value):
    problem = load(tmp_path, "a.mps", f"{head}\n{PLAIN}")
    assert optimum(problem) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("section", ["LAZYCONS", "LAZYCONS 2", "USERCUTS"])
def test_rows_that_are_held_back_are_rows(tmp_path, section):
    text = MPS.replace(" E rc", f"{section}\n E rc")
    assert_same(load(tmp_path, "a.mps", text), load(tmp_path, "a.mps", MPS))


@pytest.mark.parametrize(
    "name, old, new",
    [
        ("a.mps", " f profit 1", " f profit 1\n f profit 0"),
        ("a.mps", "ENDATA", "SOS\nINDICATORS\nENDATA\n* A last word."),
        ("a.mps", " FR bnd d", " FR bnd d\n MI bnd d"),
        ("a.lp", "End", "bin\ngen\nsemi\nsos\nEnd"),
        ("a.lp", "a free", "a free\n e <= 6.5"),
        ("a.dat-s", "0 1 1 2", "*RANK1\n0 1 1 2"),
    ],
)
def test_what_changes_nothing_is_not_named(tmp_path, name, old, new):
    changed = load(tmp_path, name, SAMPLES[name].replace(old, new))
    assert_same(changed, load(tmp_path, name, SAMPLES[name]))


@pytest.mark.parametrize(
    "name, old, new, cause, gain",
    [
        (
            "a.mps",
            "ENDATA",
            " UP other e 1\nENDATA",
            "BOUNDS has a second set, 'other'",
            0,
        ),
        ("a.mps", "RANGES", " b ra 9 rb 9\nRANGES", "RHS has a second set", 0),
        ("a.mps", "BOUNDS", " other ra 1\nBOUNDS", "RANGES has a second set", 0),
        ("a.mps", "BOUNDS", " rng profit 1\nBOUNDS", "range of 'profit' is dropped", 0),
        ("a.mps", "BOUNDS", " rng ra 4\nBOUNDS", "range of 'ra' is given twice", 1),
        (
            "a.mps",
            "RANGES",
            " rhs ra 4\nRANGES",
            "right side of 'ra' is given twice",
            2,
        ),
        (
            "a.mps",
            "ENDATA",
            " UP bnd f -5\nENDATA",
            "upper bound of 'f' is given twice",
            -3,
        ),
        ("a.mps", "RHS\n", " f profit 2\nRHS\n", "'f', 'profit' is given twice", -4),
        ("a.mps", " MI bnd f\n", "", "'f' has a negative upper bound", 0),
        (
            "a.mps",
            "ENDATA",
            " UP bnd ff 1\nENDATA",
            "'ff' first appears in 'BOUNDS'",
            0,
        ),
        (
            "a.mps",
            "ENDATA",
            "QUADOBJ\n w w -2\nENDATA",
            "'w' first appears in 'QUADOBJ'",
            0,
        ),
        (
            "a.mps",
            "ENDATA",
            "ENDATA\n UP bnd e 1",
            "'UP bnd e 1' comes after ENDATA",
            0,
        ),
        ("a.mps", "ROWS", "*SENSE:Minimize\nROWS", "both MIN and MAX", 0),
        ("a.mps", " a p", " M 'MARKER' 'INTORG'\n a p", r"integer 'a'.*\(2 more", 0),
        (
            "a.qps",
            "QUADOBJ",
            "QMATRIX",
            "'USE X', 'USE Y' differs from its mirror",
            -0.375,
        ),
        ("a.lp", "d + e", "d + e + 1", "constant .* is moved to its right side", -1),
        ("a.lp", "^ 2 ] / 2", "^ 2 ]", "lacks / 2", -2),
        ("a.lp", "a free", "a free\n ee <= 1", "'ee' first appears in 'Bounds'", 0),
        ("a.lp", "End", "e >= 0\nEnd", "lower bound of 'e' is given twice", -1),
        ("a.lp", "1.0E+0 f", "0.0D+1 f", "'0.0D[+]1' is read as two terms", 0),
        ("a.lp", "Bounds", "gen <= 1\ngen\nBounds", "'gen' is read as the start", 0),
        ("a.lp", "- d >=", "- d/2 >=", "'d/2' is read as the name", 0),
        ("a.lp", "- d >=", "- (d - e) >=", r"'\(d' is read as the name", 0),
        ("a.dat-s", "0 2 1 1 2.0", "0 2 1 1 2.0\n0 2 1 1 1.0", "given twice", 2.5),
        ("a.cbf", "HCOORD\n2", "HCOORD\n4\n0 5 0 0 1\n0 5 1 1 1", "given twice", 1.5),
        ("a.cbf", "OBJACOORD\n6", "OBJACOORD\n7\n5 -1", "given twice", -3),
    ],
)
def test_what_is_dropped_or_guessed_is_named(tmp_path, name, old, new, cause, gain):
    text = SAMPLES[name].replace(old, new, 1)
    with pytest.warns(FormatWarning, match=rf"{name}, line \d+: .*{cause}") as caught:
        problem = load(tmp_path, name, text, relax=True)
    (warning,) = caught
    assert str(pickle.loads(pickle.dumps(warning.message))) == str(warning.message)
    before = optimum(load(tmp_path, name, SAMPLES[name]))
    assert optimum(problem) - before == pytest.approx(gain, abs=1e-4)


def test_a_column_of_bounds_alone_is_kept(tmp_path):
    text = PLAIN.replace(
        "ENDATA", "BOUNDS\n FR b u\n UP b w 5\nQUADOBJ\n v v 2\nENDATA"
    )
    with pytest.warns(FormatWarning, match=r"line 11: .*\(2 more like it\)"):
        problem = load(tmp_path, "a.mps", text)
    assert problem.names.columns == ("x", "y", "u", "w", "v")
    assert (dense(problem)["ub"][3], dense(problem)["P"][4, 4]) == (5, 2)


def cbf(declared):
    return f"VER\n3\nOBJSENSE\nMIN\n{declared}\nOBJACOORD\n0\nBCOORD\n0\nDCOORD\n0\n"


HUGE = {
    "free.cbf": cbf("VAR\n30000000 1\nF 30000000"),
    "cone.cbf": cbf("VAR\n30000000 1\nGMEANABS 30000000"),
    "rows.cbf": cbf("VAR\n1 1\nF 1\nCON\n30000000 1\nL+ 30000000"),
    "matrix.cbf": cbf("PSDVAR\n1\n7000"),
    "inequality.cbf": cbf("VAR\n1 1\nF 1\nPSDCON\n1\n7000"),
    "matrix.dat-s": "1\n1\n7000\n1\n1 1 1 1 1\n",
    "diagonal.dat-s": "1\n1\n-29000000\n1\n1 1 1 1 1\n",
}


@pytest.mark.parametrize("name", HUGE)
def test_a_few_bytes_cost_little_memory(tmp_path, name):
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="leave most unused.*MAX_UNUSED"):
            load(tmp_path, name, HUGE[name])
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_large_block_needs_only_its_diagonal(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNUSED", 100)
    text = "1\n1\n50\n1\n" + "".join(f"1 1 {k} {k} 1\n" for k in range(1, 51))
    assert load(tmp_path, "a.dat-s", text).h.shape == (1275,)


def test_limit_on_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SIZE", 1000)
    with pytest.raises(FormatError, match="2,010 lines, over the limit of 1,000"):
        load(tmp_path, "a.mps", "\n" * 2000 + PLAIN)
