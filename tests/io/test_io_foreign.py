"""Files as PuLP 3.3.2, PuLP 4.3.1 and Gurobi 14 wrote them, and as people edit them."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from io_samples import dense, load, optimum
from numpy import inf

import gordax as gx
from gordax.io import FormatWarning

pytestmark = pytest.mark.filterwarnings("error")

FOLDER = Path(__file__).parent / "foreign_files"


# The objective is 3x + 2y, with x + y ≤ 4, x in [0, 3] and y in [0.5, 3].
@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("kind, value", [("max", 11), ("objsense", 11), ("min", 1)])
def test_pulp_gets_its_own_objective(version, kind, value):
    problem = gx.read(FOLDER / f"pulp{version}_{kind}.mps")
    assert problem.sense == (1 if kind == "min" else -1)
    assert optimum(problem) == pytest.approx(value)


@pytest.mark.parametrize(
    "version, old, new, taken, advice",
    [
        (3, r"\.0+e", "e", "maxim", "MIN"),
        (3, r"4.0+e\+00", "4.000000000000e0", "maxim", "MIN"),
        (4, r"4.0+e0", "4.000000000000e+00", "minim", "MAX"),
    ],
)
def test_an_uncertain_pulp_is_named(tmp_path, version, old, new, taken, advice):
    text = re.sub(old, new, (FOLDER / f"pulp{version}_max.mps").read_text())
    with pytest.warns(FormatWarning, match=f"line 1: .*{taken}.*OBJSENSE {advice}"):
        problem = load(tmp_path, "a.mps", text)
    assert optimum(problem) == pytest.approx(11)
    other = load(
        tmp_path, "a.mps", text.replace("*SENSE:Maximize", f"OBJSENSE {advice}")
    )
    assert np.array_equal(other.c, -problem.c)


@pytest.mark.parametrize("comment", ["*SENSE:Maximize", "* sense: MAX"])
@pytest.mark.parametrize("cost", ["3", "3.000000000000e-12"])
def test_numbers_that_show_no_writer_are_maximised(tmp_path, comment, cost):
    text = f"{comment}\nROWS\n N gain\nCOLUMNS\n x gain {cost}\nENDATA"
    with pytest.warns(FormatWarning, match="maximised, as PuLP 3"):
        problem = load(tmp_path, "a.mps", text)
    assert (problem.sense, problem.c[0]) == (-1, -float(cost))


NAMES = "A-B 2020_buy 3x A->B a+b a*b age>=65 2020-01-01 x[a-b,c] b- -a x^2".split()


@pytest.mark.parametrize("writer, offset", [("pulp4", 0), ("gurobi", 10)])
def test_names_are_read_as_their_writer_meant(writer, offset):
    problem = gx.read(FOLDER / f"{writer}_names.lp")
    data = dense(problem)
    names = problem.names
    assert sorted(names.columns) == sorted(NAMES) and names.equalities == ("x<=5",)
    order = [names.columns.index(name) for name in NAMES]
    expected = dict(
        c=[1, -2, 3, -1, 2, -3] * 2,
        A=[[1, -2] + [0] * 10],
        G=[[1] * 12],
        lb=[0, 0, 0, 1, -inf, -inf, 2, 2, 0, 0, 0, 0],
        ub=[inf, inf, inf, 5, inf, 3, 2, inf, inf, inf, inf, inf],
    )
    assert {k: data[k][..., order].tolist() for k in expected} == expected
    assert data["offset"] == offset


GUROBI = "\\ Model m\n\\ LP format - for model browsing.\n"
SCIP = "\\ SCIP STATISTICS\n"


@pytest.mark.parametrize(
    "top, cost, rest, columns, told",
    [
        ("", "3x + 2y", "x+y<=4", "x y", ""),
        ("", "3x + 2y", "x + y <= 4", "x y", ""),
        ("", "3x + 2y", "2x + 5y <= 4\n x-y >= 1", "x y", ""),
        ("\\* mine *\\\n", "3x + 2y", "2x + 5y <= 4", "x y", ""),
        ("", "x + y", "x-y >= 1", "x y", "'x-y' is read as arithmetic"),
        ("", "x+y", "x-y >= 1", "x y", "'x+y' is read as arithmetic"),
        ("", "1st + 2nd", "1st - 2nd >= 1", "st nd", "'1st' is read as arithmetic"),
        ("", "ice-cream", "milk>=1", "ice cream milk", "is read as arithmetic"),
        ("", "2 A-B + A-C", "A-B - A-C = 0", "A-B A-C", "'A-B' is read as one name"),
        ("", "2020_buy + x", "x >= 1", "2020_buy x", "is read as one name"),
        ("", "2 1st + x", "1st >= 1", "1st x", ""),
        ("", "A-B + 3x", "x<=4\nBounds\n A-B >= 0", "A-B x", ""),
        (GUROBI, "A + B + A-B", "A >= 1", "A B A-B", "'A-B' is read as one name"),
        (GUROBI, "A + B + A-B", "Bounds\n A-B <= 1", "A B A-B", ""),
        (GUROBI, "A-B + x + y", "typed: x+y<=4", "A-B x y", ""),
        (GUROBI, "A-B + x + y", "3x + y <= 4", "A-B x y", "'3x' is read as arith"),
        (GUROBI, "A-B + x + y", "-x + y <= 4", "A-B x y", "'-x' is read as arith"),
        (GUROBI, "[ 2 A-B ^2 + A-B * 1x + 4 1x ^2 ] / 2", "", "A-B 1x", ""),
        (SCIP, "+1 A-B -2 1x", "q: + [ +1 A-B^2 ] <= +4", "A-B 1x", ""),
    ],
)
def test_which_reading_is_taken_and_told(tmp_path, top, cost, rest, columns, told):
    text = f"{top}Minimize\n obj: {cost}\nSubject To\n {rest}\nEnd"
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = load(tmp_path, "a.lp", text)
    assert problem.names.columns == tuple(columns.split())
    assert [told in str(own.message) for own in caught] == [True] * bool(told)


def test_a_constant_that_a_row_uses_stays_a_variable(tmp_path):
    text = "Minimize\n x + 5 Constant\nSubject To\n x - Constant >= 1\n"
    problem = load(tmp_path, "a.lp", f"{GUROBI}{text}Bounds\n Constant = 1\nEnd")
    assert optimum(problem) == pytest.approx(7)
