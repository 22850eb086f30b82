"""Convex models with their gradients: `python -m bench.convex_models`.

Each is solved for a batch of float32 vectors `v`, as a JAX function, as the best `Problem`
that we could build by hand, and through CVXPY, by gordax's layer and by that of
cvxpylayers.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

import gordax as gx
from gordax.cvxpy import CvxpyLayer

from .timing import machine, measure, print_row, table

BATCH = 32
Vector = Float[Array, " size"]


class Family(NamedTuple):
    size: int
    """That of `v`."""
    model: Callable[[PyTree, Vector], PyTree]
    variables: PyTree
    by_hand: Callable[[Vector], gx.Problem]
    in_cvxpy: Callable[[cp.Parameter], tuple[cp.Problem, cp.Variable]]
    first: Callable[[Array], Array] = jnp.ravel
    """From the solution to numbers, the first of which is the first of the hand's `x` too."""


def single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32)


def lasso(rng: np.random.Generator) -> Family:
    A = single(rng.normal(size=(60, 30)))

    def model(x: Array, v: Vector) -> Array:
        return jnp.sum((A @ x - v) ** 2) / 2 + 2 * jnp.abs(x).sum()

    def by_hand(v: Vector) -> gx.Problem:
        return gx.Problem(-A.T @ v, P=A.T @ A, C=jnp.eye(30), l=0, u=0, penalty=2)

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(30)
        return cp.Problem(
            cp.Minimize(cp.sum_squares(A @ x - v) / 2 + 2 * cp.norm1(x))
        ), x

    return Family(60, model, jnp.zeros(30), by_hand, in_cvxpy)


def total_variation(rng: np.random.Generator) -> Family:
    n = 200
    identity = single(np.eye(n))

    def model(x: Array, v: Vector) -> Array:
        return jnp.sum((x - v) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum()

    def by_hand(v: Vector) -> gx.Problem:
        return gx.Problem(
            -v, P=identity, C=np.diff(identity, axis=0), l=0, u=0, penalty=1
        )

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + cp.tv(x))), x

    return Family(n, model, jnp.zeros(n), by_hand, in_cvxpy)


def logistic_regression(rng: np.random.Generator) -> Family:
    m = 60
    n = 10
    A = single(rng.normal(size=(m, n)))
    labels = single(rng.random(m) < 0.5)

    def model(x: Array, v: Vector) -> Array:
        return optax.sigmoid_binary_cross_entropy(A @ x + v, labels).sum() + x @ x / 2

    def by_hand(v: Vector) -> gx.Problem:
        """With the variables `x`, `t` and `u`: `exp(z − t) ≤ u` and `exp(−t) ≤ 1 − u`."""
        rows = np.arange(m)
        G = np.zeros((m, 6, n + 2 * m), np.float32)
        G[:, 0, :n] = -A
        G[rows, 0, n + rows] = 1
        G[rows, 2, n + m + rows] = -1
        G[rows, 3, n + rows] = 1
        G[rows, 5, n + m + rows] = 1
        h = jnp.tile(jnp.array([0.0, 1, 0, 0, 1, 1]), (m, 1)).at[:, 0].set(v)
        c = single(np.r_[-labels @ A, np.ones(m), np.zeros(m)])
        P = single(np.diag(np.arange(c.size) < n))
        cones = [gx.Exponential()] * (2 * m)
        return gx.Problem(c, P=P, G=G.reshape(6 * m, -1), h=h.ravel(), cones=cones)

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(n)
        loss = cp.sum(cp.logistic(A @ x + v)) - labels @ A @ x
        return cp.Problem(cp.Minimize(loss + cp.sum_squares(x) / 2)), x

    return Family(m, model, jnp.zeros(n), by_hand, in_cvxpy)


def cvar_portfolio(rng: np.random.Generator) -> Family:
    m = 100
    n = 20
    losses = single(rng.normal(size=(m, n)))

    def model(x: Array, v: Vector) -> PyTree:
        worst, _ = jax.lax.top_k(losses @ x, 10)
        cost = worst.mean() - v @ x / 4 + x @ x + 0.1 * jnp.abs(x - 1 / n).sum()
        return cost, [gx.equal(x.sum(), 1), gx.at_least(x, 0)]

    def by_hand(v: Vector) -> gx.Problem:
        """The last variable is the value at risk."""
        holdings = np.r_[np.ones(n), 0]
        return gx.Problem(
            jnp.append(-v / 4, 1),
            P=single(2 * np.diag(holdings)),
            A=single(holdings[None]),
            b=jnp.ones(1),
            lb=single(np.where(holdings, 0, -np.inf)),
            C=single(np.block([[losses, -np.ones((m, 1))], [np.eye(n, n + 1)]])),
            l=single(np.r_[np.full(m, -np.inf), np.full(n, 1 / n)]),
            u=single(np.r_[np.zeros(m), np.full(n, 1 / n)]),
            penalty=0.1,
        )

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(n)
        cost = cp.sum_largest(losses @ x, 10) / 10 - v @ x / 4 + cp.sum_squares(x)
        cost += 0.1 * cp.norm1(x - 1 / n)
        return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= 0]), x

    return Family(n, model, jnp.zeros(n), by_hand, in_cvxpy)


def graphical_lasso(rng: np.random.Generator) -> Family:
    k = 6
    entries = k * (k + 1) // 2
    samples = rng.normal(size=(4 * k, k))
    S = single(samples.T @ samples / len(samples) + np.eye(k))

    def model(X: Array, v: Vector) -> Array:
        fit = jnp.sum((S + jnp.diag(v) / 8) * X) - jnp.linalg.slogdet(X)[1]
        return fit + 0.1 * jnp.abs(X).sum()

    def by_hand(v: Vector) -> gx.Problem:
        """The variables are `svec(X)`, and then a bound on its log-determinant."""
        packed = np.eye(entries, entries + 1, dtype=np.float32)
        G = -np.vstack([np.eye(entries + 1)[-1], np.zeros(entries + 1), packed])
        return gx.Problem(
            jnp.append(gx.svec(S + jnp.diag(v) / 8), -1),
            G=single(G),
            h=single(np.arange(entries + 2) == 1),
            cones=[gx.LogDeterminant(k)],
            C=packed,
            l=0,
            u=0,
            penalty=0.1 * gx.svec(jnp.ones((k, k))),
        )

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        X = cp.Variable((k, k), symmetric=True)
        fit = cp.trace(S @ X) + v @ cp.diag(X) / 8 - cp.log_det(X)
        return cp.Problem(cp.Minimize(fit + 0.1 * cp.sum(cp.abs(X)))), X

    return Family(k, model, gx.Symmetric(k), by_hand, in_cvxpy)


def beamforming(rng: np.random.Generator) -> Family:
    """The least weights with a gain of 1 ahead, and at most about 0.1 to the sides."""
    n = 10
    sides = 24
    angles = np.r_[
        0, np.linspace(0.45, 1.5, sides // 2), -np.linspace(0.5, 1.4, sides // 2)
    ]
    steering = np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(n))).astype(
        np.complex64
    )
    real = np.hstack([steering.real, -steering.imag])
    imaginary = np.hstack([steering.imag, steering.real])

    def model(w: Array, v: Vector) -> PyTree:
        gain = steering @ w
        limits = gx.at_most(jnp.abs(gain[1:]), 0.1 + v / 100)
        return jnp.sum(jnp.abs(w) ** 2), [gx.equal(gain[0], 1), limits]

    def by_hand(v: Vector) -> gx.Problem:
        G = -np.stack([0 * real[1:], real[1:], imaginary[1:]], axis=1)
        return gx.Problem(
            jnp.zeros(2 * n),
            P=2 * jnp.eye(2 * n),
            A=np.stack([real[0], imaginary[0]]),
            b=jnp.array([1.0, 0]),
            G=G.reshape(3 * sides, -1),
            h=jnp.zeros((sides, 3)).at[:, 0].set(0.1 + v / 100).ravel(),
            cones=[gx.SecondOrder(3)] * sides,
        )

    def in_cvxpy(v: cp.Parameter) -> tuple[cp.Problem, cp.Variable]:
        w = cp.Variable(2 * n)
        gains = cp.norm(cp.vstack([real[1:] @ w, imaginary[1:] @ w]), axis=0)
        constraints = [real[0] @ w == 1, imaginary[0] @ w == 0, gains <= 0.1 + v / 100]
        return cp.Problem(cp.Minimize(cp.sum_squares(w)), constraints), w

    return Family(
        sides, model, jnp.zeros(n, jnp.complex64), by_hand, in_cvxpy, jnp.real
    )


FAMILIES = {
    "lasso": lasso,
    "total variation": total_variation,
    "logistic regression": logistic_regression,
    "CVaR portfolio": cvar_portfolio,
    "graphical lasso": graphical_lasso,
    "beamforming": beamforming,
}
Firsts = Callable[[Float[Array, "batch size"]], Float[Array, " batch"]]
"""From a batch of vectors to the first number of each solution."""


def entries(family: Family) -> dict[str, Firsts]:
    def as_model(v: Vector) -> Array:
        return family.first(gx.minimize(family.model, family.variables, v).variables)[0]

    def through(kind: type, **options: str) -> Firsts:
        parameter = cp.Parameter(family.size)
        problem, variable = family.in_cvxpy(parameter)
        layer = kind(problem, [parameter], [variable], **options)
        return lambda vectors: layer(vectors)[0].reshape(BATCH, -1)[:, 0]

    solvers = {
        "model": jax.vmap(as_model),
        "by hand": jax.vmap(lambda v: gx.solve(family.by_hand(v), throw=False).x[0]),
        "CvxpyLayer": through(CvxpyLayer),
    }
    if importlib.util.find_spec("cvxpylayers"):
        solvers["cvxpylayers"] = through(
            importlib.import_module("cvxpylayers.jax").CvxpyLayer, solver="DIFFCP"
        )
    return solvers


def race(family: Family, vectors: Array) -> list[str]:
    """The seconds of tracing the model, and each entry's milliseconds."""
    start = time.perf_counter()
    jax.eval_shape(
        lambda v: gx.formulate(family.model, family.variables, v).c, vectors[0]
    )
    cells = [f"{time.perf_counter() - start:.2f}"]
    expected = None
    for name, firsts in entries(family).items():

        def loss(vectors: Array, firsts: Firsts = firsts) -> tuple[Array, Array]:
            values = firsts(vectors)
            return values.sum(), values

        gradient = jax.grad(loss, has_aux=True)
        # The default back end of cvxpylayers cannot be traced.
        gradient = gradient if name == "cvxpylayers" else jax.jit(gradient)
        timing = measure(lambda gradient=gradient: gradient(vectors))
        _, values = timing.result
        expected = values if expected is None else expected
        np.testing.assert_allclose(values, expected, atol=5e-3, err_msg=name)
        cells.append(f"{1e3 * timing.median:.3g}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=[*FAMILIES])
    names = parser.parse_args().families
    print(machine())
    peers = ["cvxpylayers, ms"] if importlib.util.find_spec("cvxpylayers") else []
    print(
        table(
            [
                "Family",
                "Tracing, s",
                "Model, ms",
                "By hand, ms",
                "CvxpyLayer, ms",
                *peers,
            ],
            [],
        )
    )
    for name in names:
        rng = np.random.default_rng(0)
        family = FAMILIES[name](rng)
        print_row(
            [
                name,
                *race(
                    family, jnp.asarray(single(rng.normal(size=(BATCH, family.size))))
                ),
            ]
        )


if __name__ == "__main__":
    main()
