"""Each paper's method with `finish=False`, and how a result shows who did the work."""

import dataclasses

import jax
import numpy as np
import pytest
from hard_cases import with_fault

import gordax as gx

METHODS = {
    "GordanNewton": gx.GordanNewton(finish=False),
    "GordanPath": gx.GordanPath(finish=False),
    "PotentialReduction": gx.PotentialReduction(rule="long", finish=False),
    "QuadraticPotential": gx.QuadraticPotential(finish=False),
    "AsymmetricPath": gx.AsymmetricPath(finish=False),
    "BarrierMethod": gx.BarrierMethod(rule="long", finish=False),
    "DomainDriven": gx.DomainDriven(finish=False),
}
CONES = [gx.Nonnegative(10), gx.SecondOrder(3), gx.Exponential()]
SIMPLEX = gx.Problem([1.0, 2.0], A=[[1.0, 1.0]], b=[1.0], lb=0)


def quadratic_program(rng):
    """Data whose solution `x` has five active constraints, two of them curved."""
    active = np.arange(10) < 3
    u = rng.normal(size=2)
    t = rng.normal()
    s = np.r_[~active * rng.uniform(0.1, 2, 10), np.linalg.norm(u), u, t, 1, np.exp(t)]
    z = np.r_[active * rng.uniform(0.1, 2, 10), np.linalg.norm(u), -u]
    z = np.r_[z, -1, t - 1, np.exp(-t)]
    x = rng.normal(size=8)
    G = rng.normal(size=(16, 8))
    root = rng.normal(size=(8, 6))
    P = root @ root.T * 10 ** rng.uniform(-2, 1)
    return dict(c=-P @ x - z @ G, P=P, G=G, h=G @ x + s), x


def linear_program(rng):
    """A sparse one with many solutions, whose entries span six orders of magnitude."""
    A = rng.normal(size=(15, 40)) * (rng.uniform(size=(15, 40)) < 0.25) + np.eye(15, 40)
    x, z = 10 ** rng.uniform(-3, 3, (2, 40))
    x[20:] = 0
    z[:20] = 0
    c = z + rng.normal(size=15) @ A
    return dict(c=c, A=A, b=A @ x, lb=np.zeros(40), ub=np.full(40, 1e4)), c @ x


def batch(make, rng):
    return jax.tree.map(lambda *v: np.stack(v), *(make(rng) for _ in range(16)))


@pytest.mark.slow_except("DomainDriven")
@pytest.mark.parametrize("name", METHODS)
def test_a_quadratic_cost_on_curved_cones(rng, name):
    data, x = batch(quadratic_program, rng)
    found = gx.solve_batch(gx.Problem(**data, cones=CONES), METHODS[name])
    np.testing.assert_allclose(found.x, x, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_degenerate_linear_program_of_many_scales(rng, name):
    data, optimum = batch(linear_program, rng)
    found = gx.solve_batch(gx.Problem(**data), METHODS[name])
    np.testing.assert_allclose(found.objective, optimum, rtol=1e-6)


@pytest.mark.slow_except("DomainDriven")
@pytest.mark.parametrize("name", ["GordanNewton", "DomainDriven"])
def test_no_default_solver_is_traced_even_with_no_inequality(monkeypatch, name):
    monkeypatch.setattr(gx.PredictorCorrector, "prepare", None)
    for P, optimum in [(None, 2), (np.diag([1.0, 3]), 3.5)]:
        problem = gx.Problem([1.0, 1.0], P=P, A=[[1.0, 1.0]], b=[2.0])
        found = gx.solve(problem, METHODS[name])
        np.testing.assert_allclose(found.objective, optimum, rtol=1e-6)


class Still(gx.Method):
    def begin(self, task, system):
        return gx.Step(task.program.central_point(), task.program.central_point())

    def advance(self, task, system, point, reg_factor):
        return gx.Step(point, point)


def test_a_method_that_never_moves_is_seen_to_fail():
    alone = gx.solve(SIMPLEX, Still(finish=False), throw=False)
    helped = gx.solve(SIMPLEX, Still(), stats=True)
    assert alone.status == gx.Status.inaccurate == helped.stats.method_status
    assert helped.stats.method_steps == alone.steps and helped.stats.finish_steps > 0
    assert jax.tree.leaves(Still(finish=False)) == []


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("finish", [False, True])
def test_a_method_that_cannot_start_has_the_status_of_its_start(capsys, finish):
    solver = dataclasses.replace(METHODS["BarrierMethod"], finish=finish)
    for fault, own in [("opposed rows", "no_interior"), ("none", "optimal")]:
        problem = gx.Problem(**with_fault(fault))
        found = gx.solve(problem, solver, stats=True, verbose=True, throw=False)
        stats = found.stats
        status = found.stats.method_status
        start = stats.start_steps
        method = stats.method_steps
        last = stats.finish_steps
        assert gx.status_name(status) == own and (method > 0) == (own == "optimal")
        assert gx.status_name(found.status) == ("optimal" if finish else own)
        assert (last > 0) == (finish and own != "optimal")
        jax.effects_barrier()
        stages = [row.split()[-1] for row in capsys.readouterr().out.splitlines()]
        counts = dict(stage=1, start=1 + start, method=method, finish=last)
        assert stages == [name for name, count in counts.items() for _ in range(count)]
