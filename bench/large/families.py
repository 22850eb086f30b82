"""Large models, each in CVXPY and as a JAX function. Both have the same optimal value."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

import gordax as gx


class Family(NamedTuple):
    in_cvxpy: cp.Problem
    model: Callable[[PyTree, Array], PyTree]
    variables: PyTree
    data: np.ndarray
    """The model's argument, in which it is differentiated."""


def grid_edges(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.arange(rows * columns).reshape(rows, columns)
    starts = np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    return starts, np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()]


def incidence(ends: np.ndarray, nodes: int) -> scipy.sparse.csr_array:
    places = (np.arange(ends.size), ends)
    return scipy.sparse.csr_array((np.ones(ends.size), places), (ends.size, nodes))


def dispatch(rng: np.random.Generator, hours: int = 168) -> Family:
    """A week of a transport network of 100 nodes, with generators, and storage at a third."""
    nodes = 100
    starts, ends = grid_edges(10, 10)
    stores = np.arange(0, nodes, 3)
    day = 1 + 0.4 * np.sin(2 * np.pi * np.arange(hours) / 24)
    demand = np.outer(day, rng.uniform(5, 15, nodes)) + rng.uniform(
        0, 2, (hours, nodes)
    )
    price = rng.uniform(10, 60, nodes)
    capacity = rng.uniform(10, 30, nodes)
    lines = incidence(ends, nodes) - incidence(starts, nodes)
    shapes = dict(
        output=(hours, nodes),
        flow=(hours, starts.size),
        charge=(hours, stores.size),
        discharge=(hours, stores.size),
        level=(hours + 1, stores.size),
    )

    def model(v: dict[str, Array], demand: Array) -> PyTree:
        supply = v["output"].at[:, ends].add(v["flow"]).at[:, starts].add(-v["flow"])
        supply = supply.at[:, stores].add(v["discharge"] - v["charge"])
        stored = v["level"][:-1] + 0.9 * v["charge"] - v["discharge"]
        return (v["output"] @ price).sum(), [
            gx.equal(supply, demand),
            gx.equal(v["level"][1:], stored),
            gx.equal(v["level"][0], 10),
            gx.between(0, v["output"], capacity),
            gx.between(-8, v["flow"], 8),
            gx.between(0, v["charge"], 5),
            gx.between(0, v["discharge"], 5),
            gx.between(0, v["level"], 40),
        ]

    output, flow, charge, discharge, level = map(cp.Variable, shapes.values())
    supply = output + flow @ lines + (discharge - charge) @ incidence(stores, nodes)
    constraints = [
        supply == demand,
        level[1:] == level[:-1] + 0.9 * charge - discharge,
        level[0] == 10,
    ]
    limits = [(0, np.tile(capacity, (hours, 1))), (-8, 8), (0, 5), (0, 5), (0, 40)]
    for v, (low, high) in zip(
        (output, flow, charge, discharge, level), limits, strict=True
    ):
        constraints += [low <= v, v <= high]
    problem = cp.Problem(cp.Minimize(cp.sum(output @ price)), constraints)
    return Family(problem, model, {k: np.zeros(v) for k, v in shapes.items()}, demand)


def total_variation(rng: np.random.Generator, side: int = 150) -> Family:
    blocks = rng.uniform(size=(5, 5)).repeat(side // 5, 0).repeat(side // 5, 1)
    image = blocks + 0.1 * rng.normal(size=blocks.shape)

    def model(U: Array, image: Array) -> Array:
        slopes = jnp.stack([U[1:, :-1] - U[:-1, :-1], U[:-1, 1:] - U[:-1, :-1]])
        return jnp.sum((U - image) ** 2) + 0.2 * jnp.linalg.norm(slopes, axis=0).sum()

    U = cp.Variable(image.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(U - image) + 0.2 * cp.tv(U)))
    return Family(problem, model, np.zeros(image.shape), image)


def control(rng: np.random.Generator, horizon: int = 3000) -> Family:
    """Ten states follow a reference, with four bounded inputs."""
    A = 0.98 * np.linalg.qr(np.eye(10) + 0.1 * rng.normal(size=(10, 10)))[0]
    B = rng.normal(size=(10, 4)) / 2
    reference = 3 * np.sin(np.outer(np.arange(horizon + 1), rng.uniform(0, 0.2, 10)))

    def model(v: dict[str, Array], reference: Array) -> PyTree:
        x = v["x"]
        u = v["u"]
        return jnp.sum((x - reference) ** 2) + 0.1 * jnp.sum(u**2), [
            gx.equal(x[1:], x[:-1] @ A.T + u @ B.T),
            gx.equal(x[0], 0),
            gx.between(-1, u, 1),
            gx.between(-2, x, 2),
        ]

    x = cp.Variable(reference.shape)
    u = cp.Variable((horizon, 4))
    cost = cp.sum_squares(x - reference) + 0.1 * cp.sum_squares(u)
    dynamics = [x[1:] == x[:-1] @ A.T + u @ B.T, x[0] == 0]
    problem = cp.Problem(
        cp.Minimize(cost), [*dynamics, -1 <= u, u <= 1, -2 <= x, x <= 2]
    )
    return Family(
        problem, model, dict(x=np.zeros(x.shape), u=np.zeros(u.shape)), reference
    )


def portfolio(rng: np.random.Generator, assets: int = 10_000) -> Family:
    """The best return within a limit on the risk of a model with 40 factors."""
    loadings = rng.normal(size=(40, assets)) / 30
    specific = rng.uniform(0.1, 0.4, assets)
    returns = rng.normal(0.05, 0.03, assets)

    def model(w: Array, returns: Array) -> PyTree:
        risk = jnp.linalg.norm(jnp.concatenate([loadings @ w, specific * w]))
        constraints = [gx.equal(w.sum(), 1), gx.at_least(w, 0), gx.at_most(risk, 0.02)]
        return -returns @ w, constraints

    w = cp.Variable(assets)
    risk = cp.norm(cp.hstack([loadings @ w, cp.multiply(specific, w)]))
    problem = cp.Problem(
        cp.Minimize(-returns @ w), [cp.sum(w) == 1, w >= 0, risk <= 0.02]
    )
    return Family(problem, model, np.zeros(assets), returns)


def logistic_regression(rng: np.random.Generator, samples: int = 5000) -> Family:
    X = rng.normal(size=(samples, 50))
    truth = rng.normal(size=50) * (rng.uniform(size=50) < 0.3)
    signed = X * np.sign(X @ truth + rng.logistic(size=samples))[:, None]
    weights = np.full(50, 20.0)

    def model(w: Array, weights: Array) -> Array:
        return jax.nn.softplus(-signed @ w).sum() + weights @ jnp.abs(w)

    w = cp.Variable(50)
    cost = cp.sum(cp.logistic(-signed @ w)) + weights @ cp.abs(w)
    return Family(cp.Problem(cp.Minimize(cost)), model, np.zeros(50), weights)


def dense_lasso(rng: np.random.Generator, samples: int = 500) -> Family:
    features = 3 * samples
    X = rng.normal(size=(samples, features))
    truth = rng.normal(size=features) * (rng.uniform(size=features) < 0.05)
    y = X @ truth + rng.normal(size=samples)

    def model(w: Array, y: Array) -> Array:
        return jnp.sum((X @ w - y) ** 2) + 100 * jnp.abs(w).sum()

    w = cp.Variable(features)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + 100 * cp.norm1(w)))
    return Family(problem, model, np.zeros(features), y)


def sparse_sdp(rng: np.random.Generator, rows: int = 6, columns: int = 60) -> Family:
    """The dual of the relaxation of max-cut, on a grid with weights of either sign."""
    order = rows * columns
    starts, ends = grid_edges(rows, columns)
    edges = incidence(ends, order) - incidence(starts, order)
    weights = scipy.sparse.diags_array(rng.normal(size=starts.size))
    laplacian = (edges.T @ weights @ edges).toarray() / 4
    costs = np.ones(order)

    def model(y: Array, costs: Array) -> PyTree:
        return costs @ y, gx.psd(jnp.diag(y) - laplacian)

    y = cp.Variable(order)
    problem = cp.Problem(cp.Minimize(costs @ y), [cp.diag(y) - laplacian >> 0])
    return Family(problem, model, np.zeros(order), costs)


def matrix_variable(rng: np.random.Generator, order: int = 100) -> Family:
    """The relaxation of max-cut as textbooks write it, on a dense graph."""
    W = rng.normal(size=(order, order))
    W = W + W.T

    def model(X: Array, W: Array) -> PyTree:
        return jnp.sum(W * X), [gx.psd(X), gx.equal(jnp.diag(X), 1)]

    X = cp.Variable((order, order), symmetric=True)
    cost = cp.sum(cp.multiply(W, X))
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == 1])
    return Family(problem, model, gx.Symmetric(order), W)


def sum_of_squares(rng: np.random.Generator, unknowns: int = 5) -> Family:
    """The best lower bound of a polynomial of degree 8 that a sum of squares can show."""
    monomials = np.array(
        list(itertools.combinations_with_replacement(range(unknowns + 1), 4))
    )
    powers = (monomials[:, :, None] == np.arange(1, unknowns + 1)).sum(axis=1)
    order = len(powers)
    products = (powers[:, None] + powers[None]).reshape(order**2, -1)
    exponents, terms = np.unique(products, axis=0, return_inverse=True)
    root = rng.normal(size=(order, order)) / np.sqrt(order)
    gram = root @ root.T + 0.1 * np.eye(order)
    coefficients = np.bincount(terms, gram.ravel())
    is_constant = 1.0 * (exponents.sum(axis=1) == 0)

    def model(v: dict[str, Array], coefficients: Array) -> PyTree:
        squares = jax.ops.segment_sum(v["Q"].ravel(), terms, len(exponents))
        shifted = coefficients - v["bound"] * is_constant
        return -v["bound"], [gx.psd(v["Q"]), gx.equal(squares, shifted)]

    Q = cp.Variable((order, order), PSD=True)
    bound = cp.Variable()
    squares = incidence(terms, len(exponents)).T @ cp.vec(Q, order="C")
    problem = cp.Problem(
        cp.Minimize(-bound), [squares == coefficients - bound * is_constant]
    )
    return Family(
        problem, model, dict(Q=gx.Symmetric(order), bound=np.zeros(())), coefficients
    )


FAMILIES: dict[str, Callable[[np.random.Generator], Family]] = {
    "dispatch": dispatch,
    "total variation": total_variation,
    "control": control,
    "portfolio": portfolio,
    "logistic regression": logistic_regression,
    "dense lasso": dense_lasso,
    "sparse SDP": sparse_sdp,
    "matrix variable": matrix_variable,
    "sum of squares": sum_of_squares,
}
