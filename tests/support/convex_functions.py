"""Convex functions as people write them in JAX, each beside the same function in CVXPY.

Each takes a variable and some `Data`. A concave one is negated.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import special
from jax.scipy.special import logsumexp

from gordax import atoms

norm = jnp.linalg.norm


class Data(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    w: np.ndarray
    """Weights between 0 and 1."""
    Q: np.ndarray
    """Positive definite."""
    labels: np.ndarray
    """Zeros and ones."""


def data(rng, dtype=np.float64):
    root = rng.normal(size=(6, 6))
    fields = (
        rng.normal(size=(8, 6)),
        rng.normal(size=8),
        rng.uniform(0.2, 0.9, size=6),
        root @ root.T / 6 + 0.1 * np.eye(6),
        np.array([0.0, 1, 1, 0, 1, 0, 0, 1]),
    )
    return Data(*(field.astype(dtype) for field in fields))


def grid(x):
    return x.reshape(2, 3)


def cp_grid(x):
    return cp.reshape(x, (2, 3), order="C")


def residual(x, d):
    return d.A @ x - d.b


def queue(x, d):
    def step(length, arrivals):
        length = jnp.maximum(0.9 * length + arrivals - 1, 0)
        return length, length

    return jax.lax.scan(step, jnp.ones_like(x[0]), x)[1].sum()


def cp_queue(x, d):
    lengths = [1]
    for k in range(6):
        lengths.append(cp.pos(0.9 * lengths[-1] + x[k] - 1))
    return sum(lengths[1:])


def running_cost(x, d):
    def step(carry, u):
        state, cost = carry
        return (0.8 * state + u, cost + jnp.abs(state - 2) - jnp.log(u)), None

    return jax.lax.scan(step, (jnp.ones_like(x[0]), jnp.zeros_like(x[0])), x)[0][1]


def cp_running_cost(x, d):
    state = 1
    cost = 0
    for k in range(6):
        cost += cp.abs(state - 2) - cp.log(x[k])
        state = 0.8 * state + x[k]
    return cost


PIECEWISE = {
    "abs": (
        lambda x, d: jnp.abs(residual(x, d)).sum(),
        lambda x, d: cp.norm1(residual(x, d)),
    ),
    "weighted abs": (lambda x, d: d.w @ abs(x - 1), lambda x, d: d.w @ cp.abs(x - 1)),
    "maximum": (
        lambda x, d: jnp.maximum(x[:3], 2 * x[3:] - 1).sum(),
        lambda x, d: cp.sum(cp.maximum(x[:3], 2 * x[3:] - 1)),
    ),
    "minimum": (
        lambda x, d: -jnp.minimum(x, 2 * d.w).sum(),
        lambda x, d: -cp.sum(cp.minimum(x, 2 * d.w)),
    ),
    "max": (
        lambda x, d: grid(x).max(0).sum(),
        lambda x, d: cp.sum(cp.max(cp_grid(x), 0)),
    ),
    "min": (
        lambda x, d: -jnp.min(residual(x, d)),
        lambda x, d: -cp.min(residual(x, d)),
    ),
    "relu": (
        lambda x, d: jax.nn.relu(residual(x, d)).mean(),
        lambda x, d: cp.mean(cp.pos(residual(x, d))),
    ),
    "clip": (
        lambda x, d: (
            jnp.clip(x, 1).sum()
            - jnp.clip(x, max=0.5).sum()
            + jax.lax.clamp(x.dtype.type(1.2), x[0], x.dtype.type(np.inf))
        ),
        lambda x, d: (
            cp.sum(cp.maximum(x, 1) - cp.minimum(x, 0.5)) + cp.maximum(x[0], 1.2)
        ),
    ),
    "top_k": (
        lambda x, d: jax.lax.top_k(residual(x, d), 3)[0].mean(),
        lambda x, d: cp.sum_largest(residual(x, d), 3) / 3,
    ),
    "sort": (
        lambda x, d: jnp.sort(grid(x), axis=1)[:, -2:].sum() - jnp.sort(x)[:2].sum(),
        lambda x, d: (
            sum(cp.sum_largest(v, 2) for v in (x[:3], x[3:])) - cp.sum_smallest(x, 2)
        ),
    ),
    "sum_largest": (
        lambda x, d: atoms.sum_largest(abs(x - 1), 2) - atoms.sum_smallest(x, 3),
        lambda x, d: cp.sum_largest(cp.abs(x - 1), 2) - cp.sum_smallest(x, 3),
    ),
    "hinge": (
        lambda x, d: optax.hinge_loss(d.A @ x, 2 * d.labels - 1).sum(),
        lambda x, d: cp.sum(cp.pos(1 - cp.multiply(2 * d.labels - 1, d.A @ x))),
    ),
    "norm 1": (lambda x, d: norm(jnp.diff(x), 1), lambda x, d: cp.tv(x)),
    "norm inf": (
        lambda x, d: norm(residual(x, d), jnp.inf),
        lambda x, d: cp.norm_inf(residual(x, d)),
    ),
    "data among variables": (
        lambda x, d: jnp.abs(jnp.append(x - 1, d.b)).sum(),
        lambda x, d: cp.norm1(x - 1) + np.abs(d.b).sum(),
    ),
    "queue": (queue, cp_queue),
}

QUADRATIC = {
    "l2_loss": (
        lambda x, d: optax.l2_loss(d.A @ x, d.b).sum(),
        lambda x, d: cp.sum_squares(residual(x, d)) / 2,
    ),
    "huber": (
        lambda x, d: optax.huber_loss(d.A @ x, d.b, delta=0.7).sum(),
        lambda x, d: cp.sum(cp.huber(residual(x, d), 0.7)) / 2,
    ),
    "huber under vmap": (
        lambda x, d: jax.vmap(lambda v: optax.huber_loss(v, delta=d.w[0]), 1)(
            grid(x)
        ).sum(),
        lambda x, d: cp.sum(cp.huber(x, d.w[0])) / 2,
    ),
    "squared hinge": (
        lambda x, d: jnp.sum(jax.nn.relu(residual(x, d)) ** 2),
        lambda x, d: cp.sum_squares(cp.pos(residual(x, d))),
    ),
    "square of a sum": (
        lambda x, d: jnp.square(jnp.abs(x - 1).sum() + 0.5) / 4,
        lambda x, d: cp.square(cp.norm1(x - 1) + 0.5) / 4,
    ),
    "quadratic form": (
        lambda x, d: (x - d.w) @ d.Q @ (x - d.w),
        lambda x, d: cp.quad_form(x - d.w, d.Q),
    ),
    "weighted squares": (
        lambda x, d: d.w @ (x - 0.5) ** 2,
        lambda x, d: d.w @ (x - 0.5) ** 2,
    ),
    "var": (lambda x, d: 3 * jnp.var(x), lambda x, d: 3 * cp.var(x)),
    "std": (
        lambda x, d: grid(x).std(axis=1).sum() / 2,
        lambda x, d: cp.sum(cp.std(cp_grid(x), axis=1)) / 2,
    ),
    "norm": (lambda x, d: norm(residual(x, d)), lambda x, d: cp.norm(residual(x, d))),
    "distance": (lambda x, d: norm(x - d.w), lambda x, d: cp.norm(x - d.w)),
    "norms of columns": (
        lambda x, d: jax.vmap(norm, 1)(grid(x)).sum() / 2,
        lambda x, d: cp.sum(cp.norm(cp_grid(x), axis=0)) / 2,
    ),
    "norm of magnitudes": (
        lambda x, d: norm(jax.nn.relu(x - 1)),
        lambda x, d: cp.norm(cp.pos(x - 1)),
    ),
    "frobenius": (lambda x, d: norm(grid(x)), lambda x, d: cp.norm(x)),
    "smoothed norm": (
        lambda x, d: (
            jnp.sqrt(jnp.diff(x) ** 2 + 0.01).sum() + jnp.sqrt(x @ d.Q @ x + d.w[0])
        ),
        lambda x, d: (
            cp.sum(cp.norm(cp.vstack([cp.diff(x), np.full(5, 0.1)]), axis=0))
            + cp.norm(cp.hstack([np.linalg.cholesky(d.Q).T @ x, d.w[:1] ** 0.5]))
        ),
    ),
    "hypot": (
        lambda x, d: jnp.hypot(x[:3], x[3:]).sum() / 2,
        lambda x, d: cp.sum(cp.norm(cp_grid(x), axis=0)) / 2,
    ),
    "sqrt": (lambda x, d: -jnp.sqrt(x).sum(), lambda x, d: -cp.sum(cp.sqrt(x))),
    "half circle": (
        lambda x, d: -jnp.sqrt(9 - x**2).sum(),
        lambda x, d: -cp.sum(cp.sqrt(9 - x**2)),
    ),
    "reciprocal": (lambda x, d: jnp.sum(d.w / x), lambda x, d: d.w @ cp.inv_pos(x)),
    "quad_over_lin": (
        lambda x, d: atoms.quad_over_lin(x[:4] - 0.5, x[4]) + x[0] ** 2 / x[5],
        lambda x, d: cp.quad_over_lin(x[:4] - 0.5, x[4]) + cp.quad_over_lin(x[0], x[5]),
    ),
}

POWERS = {
    "power": (
        lambda x, d: jnp.sum(x**1.5) / 3,
        lambda x, d: cp.sum(cp.power(x, 1.5)) / 3,
    ),
    "even power": (
        lambda x, d: jnp.sum((x - 1) ** 4),
        lambda x, d: cp.sum((x - 1) ** 4),
    ),
    "cube": (
        lambda x, d: jnp.sum(abs(x - 1) ** 3),
        lambda x, d: cp.sum(cp.abs(x - 1) ** 3),
    ),
    "root": (lambda x, d: -jnp.sum(x**0.25), lambda x, d: -cp.sum(x**0.25)),
    "negative powers": (
        lambda x, d: jnp.sum(x**-2 + jax.lax.rsqrt(x)),
        lambda x, d: cp.sum(x**-2 + x**-0.5),
    ),
    "norm 3": (
        lambda x, d: norm(residual(x, d), 3),
        lambda x, d: cp.norm(residual(x, d), 3),
    ),
    "norm 1.5": (lambda x, d: norm(x - d.w, 1.5), lambda x, d: cp.norm(x - d.w, 1.5)),
    "geo_mean": (lambda x, d: -3 * atoms.geo_mean(x), lambda x, d: -3 * cp.geo_mean(x)),
    "weighted geo_mean": (
        lambda x, d: -jnp.exp(jnp.log(x[0]) / 4 + jnp.log(x[1]) / 2),
        lambda x, d: -cp.geo_mean(cp.hstack([x[:2], np.ones(1)]), [1, 2, 1]),
    ),
}

EXPONENTIAL = {
    "exp": (
        lambda x, d: jnp.sum(
            jnp.exp(x - 1) + jnp.expm1(-x) + 2.0**x / 4 + jnp.exp2(-x)
        ),
        lambda x, d: cp.sum(
            cp.exp(x - 1)
            + cp.exp(-x)
            - 1
            + cp.exp(np.log(2) * x) / 4
            + cp.exp(-np.log(2) * x)
        ),
    ),
    "exp of a square": (
        lambda x, d: jnp.exp((x - 1) ** 2).sum(),
        lambda x, d: cp.sum(cp.exp((x - 1) ** 2)),
    ),
    "log": (
        lambda x, d: -jnp.sum(jnp.log(x) + jnp.log1p(d.w * x) + jnp.log2(4 - x)),
        lambda x, d: (
            -cp.sum(
                cp.log(x) + cp.log1p(cp.multiply(d.w, x)) + cp.log(4 - x) / np.log(2)
            )
        ),
    ),
    "softplus": (
        lambda x, d: jax.nn.softplus(residual(x, d)).sum(),
        lambda x, d: cp.sum(cp.logistic(residual(x, d))),
    ),
    "log_sigmoid": (
        lambda x, d: (
            -jax.nn.log_sigmoid(x).sum() - jnp.log(jax.nn.sigmoid(1 - x)).sum()
        ),
        lambda x, d: cp.sum(cp.logistic(-x) + cp.logistic(x - 1)),
    ),
    "softplus by hand": (
        lambda x, d: jnp.log(1 + jnp.exp(-x)).sum() + jnp.log1p(d.w @ jnp.exp(x)),
        lambda x, d: (
            cp.sum(cp.logistic(-x))
            + cp.log_sum_exp(cp.hstack([np.zeros(1), x + np.log(d.w)]))
        ),
    ),
    "logaddexp": (
        lambda x, d: jnp.logaddexp(x[:3], 2 * x[3:]).sum() / 3,
        lambda x, d: cp.sum(cp.log_sum_exp(cp.vstack([x[:3], 2 * x[3:]]), axis=0)) / 3,
    ),
    "logsumexp": (
        lambda x, d: logsumexp(residual(x, d)) + logsumexp(grid(x), axis=0).sum() / 2,
        lambda x, d: (
            cp.log_sum_exp(residual(x, d))
            + cp.sum(cp.log_sum_exp(cp_grid(x), axis=0)) / 2
        ),
    ),
    "log_softmax": (
        lambda x, d: -jax.nn.log_softmax(d.A @ x)[2],
        lambda x, d: cp.log_sum_exp(d.A @ x) - d.A[2] @ x,
    ),
    "sigmoid cross-entropy": (
        lambda x, d: optax.sigmoid_binary_cross_entropy(d.A @ x, d.labels).sum(),
        lambda x, d: cp.sum(cp.logistic(d.A @ x)) - d.labels @ d.A @ x,
    ),
    "softmax cross-entropy": (
        lambda x, d: (
            optax.softmax_cross_entropy(grid(x), grid(d.w)).sum()
            + optax.softmax_cross_entropy_with_integer_labels(
                grid(x), jnp.array([2, 0])
            ).sum()
        ),
        lambda x, d: (
            (grid(d.w).sum(1) + 1) @ cp.log_sum_exp(cp_grid(x), axis=1)
            - (d.w @ x + x[2] + x[3])
        ),
    ),
    "entr": (lambda x, d: -special.entr(x).sum(), lambda x, d: -cp.sum(cp.entr(x))),
    "x log x": (
        lambda x, d: (
            (jnp.sum(d.w * x * jnp.log(x)) + x @ jnp.log(x) + special.xlogy(x, x).sum())
            / 3
        ),
        lambda x, d: -(d.w + 2) @ cp.entr(x) / 3,
    ),
    "rel_entr": (
        lambda x, d: (
            special.rel_entr(x[:3], x[3:]).sum() + jnp.sum(x * jnp.log(x / d.w)) / 4
        ),
        lambda x, d: (
            cp.sum(cp.rel_entr(x[:3], x[3:])) + cp.sum(cp.rel_entr(x, d.w)) / 4
        ),
    ),
    "kl_div": (
        lambda x, d: (
            (special.kl_div(x, d.w) + special.kl_div(d.labels[:6], x)).sum() / 2
        ),
        lambda x, d: cp.sum(cp.kl_div(x, d.w) + cp.kl_div(d.labels[:6], x)) / 2,
    ),
    "xlogy": (
        lambda x, d: -special.xlogy(d.labels[:6], x).sum(),
        lambda x, d: -cp.sum(cp.log(x[d.labels[:6] > 0])),
    ),
    "running cost": (running_cost, cp_running_cost),
}

_PLACES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_SCALES = np.where(np.eye(3), 1, 0.3)


def symmetric(x):
    return _SCALES.astype(x.dtype) * x[_PLACES]


def cp_symmetric(x):
    return cp.multiply(_SCALES, cp.reshape(x[_PLACES.ravel()], (3, 3), order="C"))


def corners(x):
    """Two matrices of order 2 along the middle axis, which their shape does not tell."""
    both = jnp.stack([symmetric(x)[:2, :2], symmetric(x)[1:, 1:]], axis=1)
    return jax.vmap(jnp.linalg.slogdet, 1)(both)[1]


def cp_four(x):
    return cp.bmat(
        [[cp_symmetric(x), np.ones((3, 1))], [np.ones((1, 3)), np.ones((1, 1))]]
    )


SPECTRAL = {
    "spectral norm": (
        lambda x, d: norm(grid(x), 2),
        lambda x, d: cp.sigma_max(cp_grid(x)),
    ),
    "nuclear norm": (
        lambda x, d: norm(grid(x), "nuc") / 4,
        lambda x, d: cp.normNuc(cp_grid(x)) / 4,
    ),
    "largest eigenvalue": (
        lambda x, d: (
            jnp.linalg.eigvalsh(symmetric(x))[-1]
            + jnp.linalg.eigvalsh(symmetric(x)).max()
        ),
        lambda x, d: 2 * cp.lambda_max(cp_symmetric(x)),
    ),
    "least eigenvalue": (
        lambda x, d: -jnp.linalg.eigh(symmetric(x))[0].min(),
        lambda x, d: -cp.lambda_min(cp_symmetric(x)),
    ),
    "sum of eigenvalues": (
        lambda x, d: jnp.linalg.eigvalsh(
            jnp.pad(symmetric(x), (0, 1), constant_values=1)
        )[2:].sum(),
        lambda x, d: cp.lambda_sum_largest(cp_four(x), 2),
    ),
    "slogdet": (
        lambda x, d: -jnp.linalg.slogdet(symmetric(x))[1] - corners(x) @ d.w[:2],
        lambda x, d: (
            -cp.log_det(cp_symmetric(x))
            - d.w[0] * cp.log_det(cp_symmetric(x)[:2, :2])
            - d.w[1] * cp.log_det(cp_symmetric(x)[1:, 1:])
        ),
    ),
    "log_det under vmap": (
        lambda x, d: (
            -jax.vmap(atoms.log_det, 2)(jnp.dstack([symmetric(x), symmetric(x[::-1])]))
            @ d.w[:2]
        ),
        lambda x, d: (
            -d.w[0] * cp.log_det(cp_symmetric(x))
            - d.w[1] * cp.log_det(cp_symmetric(x[::-1]))
        ),
    ),
    "matrix_frac": (
        lambda x, d: jax.vmap(atoms.matrix_frac, (0, None))(
            grid(d.w), symmetric(x)
        ).sum(),
        lambda x, d: sum(cp.matrix_frac(v, cp_symmetric(x)) for v in grid(d.w)),
    ),
}

FAMILIES = {
    "piecewise": PIECEWISE,
    "quadratic": QUADRATIC,
    "powers": POWERS,
    "exponential": EXPONENTIAL,
    "spectral": SPECTRAL,
}
