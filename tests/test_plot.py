"""The pictures show the right points."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gordax as gx
from gordax import plot

matplotlib.use("Agg")
SQUARE = gx.Problem([1.0, -2], lb=0, ub=1)


def is_shaded(ax, point):
    return any(path.contains_point(point) for path in ax.collections[0].get_paths())


def test_convergence(tmp_path):
    solution = gx.solve(SQUARE, history=True)
    ax = plot.convergence(solution)
    gap = ax.lines[0].get_ydata()
    assert len(gap) == solution.steps + 1 and gap[-1] < 1e-7 < gap[0]
    ax.figure.savefig(tmp_path / "convergence.png")
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(gx.Solution(**vars(solution) | {"history": None}))


def test_central_path_of_a_square():
    ax = plot.central_path(SQUARE, ax=Figure().subplots())
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [[-0.08, 1.08]] * 2, atol=1e-6)
    dots = ax.collections[-1]
    x = np.asarray(dots.get_offsets())
    mu = np.asarray(dots.get_array())[:, None] / 4
    assert_allclose(mu / x - mu / (1 - x), np.tile([1, -2], (len(x), 1)), rtol=1e-3)


def test_feasible_set_of_cones_bounds_and_equalities():
    cones = [gx.Nonnegative(1), gx.SecondOrder(3)]
    G = [[1, 0], [0, 0], [-1, 0], [0, -1]]
    h = [np.inf, 1, 0, 0]
    problem = gx.Problem([1.0, 0], A=[[1, -1]], b=[0], G=G, h=h, cones=cones, lb=-0.5)
    ax = plot.feasible_set(problem, limits=[(-2, 2)] * 2, ax=Figure().subplots())
    assert is_shaded(ax, (0.9, 0)) and is_shaded(ax, (-0.4, 0.8))
    assert not is_shaded(ax, (0.8, 0.8)) and not is_shaded(ax, (-0.6, 0))
    line = ax.collections[-1].get_paths()[0].vertices
    assert_allclose([line.min(0), line.max(0)], [[-0.5] * 2, [0.707] * 2], atol=0.02)


def test_what_cannot_be_drawn():
    with pytest.raises(ValueError, match="two variables"):
        plot.feasible_set(gx.Problem(np.ones(3)))
    with pytest.raises(ValueError, match="limits must be"):
        plot.central_path(SQUARE, limits=(0, 1))
    with pytest.raises(ValueError, match="No feasible point"):
        plot.feasible_set(gx.Problem([1.0, -2], lb=1, ub=0))


def test_feasible_set_of_two_sided_rows():
    problem = gx.Problem([1.0, 0], C=[[1, 1], [1, -1]], l=-1, u=[1, 2])
    ax = plot.feasible_set(problem, ax=Figure().subplots())
    assert is_shaded(ax, (0, 0)) and is_shaded(ax, (1.2, -0.5))
    assert not is_shaded(ax, (1, 0.5)) and not is_shaded(ax, (-0.8, 0.5))
    assert_allclose(ax.get_xlim(), [-1.2, 1.7], atol=1e-5)


def test_soft_rows_exclude_no_point():
    problem = SQUARE.replace(C=np.eye(2), u=[0.5, 0.75], penalty=[100, np.inf])
    ax = plot.feasible_set(problem, ax=Figure().subplots())
    assert is_shaded(ax, (0.9, 0.7)) and not is_shaded(ax, (0.4, 0.8))
    assert ax.get_xlim()[1] > 1
