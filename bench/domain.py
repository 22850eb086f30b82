"""Domain-Driven problems, solved directly and through their conic hulls, beside Clarabel.

Run `python -m bench.domain [NAME ...]`. Clarabel's time leaves out modelling.
"""

import sys

import cvxpy as cp
import jax
import numpy as np

import gordax as gx

from .native_cones import clarabel
from .timing import machine, measure, table


def geometric(rng, n=20, posynomials=20, terms=4):
    A = rng.normal(size=(posynomials, terms, n))
    b = -rng.uniform(2, 3, (posynomials, terms))
    c = -A.reshape(-1, n).T @ rng.uniform(size=b.size)
    x = cp.Variable(n)
    exp = gx.sets.ExpEpigraph()
    pairs = list(zip(A, b, strict=True))
    problem = gx.SumProblem(c, [gx.Sum.of(exp, *pair) <= 1 for pair in pairs])
    peer = clarabel(c @ x, *(cp.sum(cp.exp(A @ x + b)) <= 1 for A, b in pairs))
    return f"geometric program, {b.size} terms", problem, peer


def entropy(rng, n=60, moments=10):
    F = np.vstack([np.ones(n), rng.normal(size=(moments, n))])
    x = cp.Variable(n)
    means = F @ rng.dirichlet(np.ones(n))
    total = gx.Sum.of(gx.sets.EntropyEpigraph(), np.eye(n))
    peer = clarabel(-cp.sum(cp.entr(x)), F @ x == means)
    return f"maximum entropy, {n}", gx.SumProblem(total, A_eq=F, b_eq=means), peer


def completion(rng, rows=10, columns=20):
    M = (rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns))).ravel()
    known = np.flatnonzero(rng.uniform(size=M.size) < 0.6)
    X = cp.Variable((rows, columns))
    b = np.r_[np.zeros(M.size), gx.svec(np.eye(rows))]
    A = np.eye(len(b))[:, known]
    gram = gx.sets.GramEpigraph(rows, columns)
    _, run = clarabel(cp.normNuc(X), cp.vec(X, order="C")[known] == M[known])

    def negated():
        value, *rest = run()
        return -value, *rest

    problem = gx.DomainProblem(M[known], A, b, [gram])
    return f"completion, {rows} × {columns}", problem, ("Clarabel", negated)


def quantum(rng, order=4):
    """A Gibbs state. CVXPY has no exact model, but a semidefinite approximation."""
    H = rng.normal(size=(order, order))
    X = cp.Variable((order, order), symmetric=True)
    c = np.r_[gx.svec(H), 1]
    trace = np.r_[gx.svec(np.eye(order)), 0]
    sets = [gx.sets.QuantumEntropyEpigraph(order)]
    problem = gx.DomainProblem(c, np.eye(len(c)), 0 * c, sets, A_eq=[trace], b_eq=[1])
    objective = cp.trace(H @ X) - cp.von_neumann_entr(X, quad_approx=(3, 3))
    return (
        f"quantum entropy, order {order}",
        problem,
        clarabel(objective, cp.trace(X) == 1),
    )


CASES = (geometric, entropy, completion, quantum)


def row(case):
    name, problem, (_, run) = case(np.random.default_rng(0))
    value, steps, seconds = min(run(), run(), key=lambda result: result[2])
    cells = [name]
    difference = 0
    for solver in (gx.DomainDriven(finish=False), gx.PredictorCorrector()):
        timing = measure(lambda solver=solver: gx.solve(problem, solver), budget=0.3)
        cells += [int(timing.result.steps), f"{1e3 * timing.median:.1f}"]
        difference = max(difference, abs(timing.result.objective / value - 1))
    return [*cells, steps, f"{1e3 * seconds:.1f}", f"{difference:.0e}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    chosen = [case for case in CASES if case.__name__ in sys.argv[1:]] or CASES
    header = [
        "problem",
        "direct steps",
        "ms",
        "conic steps",
        "ms",
        "Clarabel steps",
        "ms",
    ]
    print(table([*header, "difference"], map(row, chosen)))
