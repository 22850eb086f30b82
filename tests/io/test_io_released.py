"""Files that release 0.1.0 wrote open whole. They are never to be written anew."""

from pathlib import Path

import numpy as np
import pytest
from io_samples import assert_same
from numpy import inf

import gordax as gx

FOLDER = Path(__file__).parent / "released_files"


def problem_in(name):
    parts = dict(offset=2.5, sense=-1)
    cones = [gx.Nonnegative(3)]
    if ".qps" in name or ".lp" in name:
        parts["P"] = [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]
    if ".dat-s" in name:
        parts = {}
        cones = [gx.PSD(2), *cones, gx.PSD(1)]
    if ".cbf" in name:
        cones += [gx.PSD(2), gx.SecondOrder(3), gx.RotatedSecondOrder(3)]
        cones += [gx.Exponential(), gx.Dual(gx.Exponential()), gx.Dual(gx.Power(0.25))]
        cones += [gx.GeneralisedPower(np.array([0.25, 0.25, 0.5]), 1)]
    if "quantum" in name:
        cones += [gx.RelativeEntropy(1), gx.HermitianPSD(2), gx.QuantumEntropy(2)]
    m = sum(cone.dim for cone in cones)
    G = np.arange(3 * m).reshape(m, 3) % 5 * 0.3 - 0.6
    G[1] = -G[0]
    rows = ("cap", "cap:range", *(f"r{k}" for k in range(2, m)))
    columns = ("use x" if ".mps" in name else "clé", "$y", "RHS")
    return gx.Problem(
        [1.0, -1 / 3, 0.0],
        A=[[1.0, 2e-9, 3e7]],
        b=[4.0],
        G=G,
        h=np.arange(1.0, m + 1),
        cones=cones,
        lb=[-inf, 0.0, 1.5],
        ub=[-2.0, inf, 1.5],
        names=gx.Names("old plan", "gain", columns, ("total",), rows),
        **parts,
    )


NAMES = ["a.mps", "a.qps", "a.dat-s", "a.cbf", "quantum.cbf", "a.qps.gz", "a.lp"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_a_released_file_opens_whole(name):
    found = gx.read(FOLDER / name)
    expected = problem_in(name)
    assert_same(found, expected, rtol=3e-16)
    assert found.names == expected.names


def test_a_released_variable_called_constant_stays_a_variable():
    found = gx.read(FOLDER / "constant.lp")
    assert_same(found, gx.Problem([1.0, 2], lb=[0.0, 1], ub=[4.0, 1], offset=10.0))
