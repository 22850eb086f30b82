"""Problems of chapters 6 to 8 of Boyd and Vandenberghe (2004), as one writes them in NumPy.

Each is solved with float32 data. Its solution, and the derivative of that in all the data,
are held to CVXPY's in float64.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import entr, kl_div, logsumexp

import gordax as gx

norm = jnp.linalg.norm
ROWS = 12
COLUMNS = 4
LABELS = np.array([1, 0, 0, 1, 1, 0, 1, 0, 0, 1, 1, 0], np.float32)
SIGNS = 2 * LABELS - 1


class Example(NamedTuple):
    ours: object
    theirs: object
    """Both take the variable, a matrix `A` and a vector `b`, and return a cost and
    constraints."""
    shape: object = (COLUMNS,)


def simplex(p):
    return [gx.equal(p.sum(), 1), gx.at_least(p, 0)]


def cp_simplex(p):
    return [cp.sum(p) == 1, p >= 0]


def information(A, p):
    return A.T @ (p[:, None] * A)


def cp_information(A, p):
    return A.T @ cp.diag(p) @ A


def variation(image):
    dx = image[1:, :-1] - image[:-1, :-1]
    dy = image[:-1, 1:] - image[:-1, :-1]
    return jnp.sqrt(dx**2 + dy**2).sum()


def inscribed(v, A, b):
    """`v` is the shape of an ellipse around the origin, inside the planes."""
    reach = norm(A[:, :2] @ v, axis=1)
    return -jnp.linalg.slogdet(v)[1], [gx.at_most(reach, 1 + b**2)]


EXAMPLES = {
    "6.1 chebyshev approximation": Example(
        lambda x, A, b: (jnp.max(abs(A @ x - b)), []),
        lambda x, A, b: (cp.norm_inf(A @ x - b), []),
    ),
    "6.1 deadzone and log barrier penalties": Example(
        lambda x, A, b: (
            jnp.sum(
                jnp.maximum(abs(A @ x - b) - 0.5, 0)
                - 9 * jnp.log(1 - (A @ x - b) ** 2 / 9)
            ),
            [],
        ),
        lambda x, A, b: (
            cp.sum(
                cp.pos(cp.abs(A @ x - b) - 0.5) - 9 * cp.log(1 - (A @ x - b) ** 2 / 9)
            ),
            [],
        ),
    ),
    "6.1 robust regression": Example(
        lambda x, A, b: (
            optax.huber_loss(A @ x, b, delta=0.4).sum(),
            [gx.at_most(norm(x), 30)],
        ),
        lambda x, A, b: (cp.sum(cp.huber(A @ x - b, 0.4)) / 2, [cp.norm(x) <= 30]),
    ),
    "6.2 least 1-norm": Example(
        lambda x, A, b: (norm(x, 1), [gx.equal(A.T @ x, b[:COLUMNS])]),
        lambda x, A, b: (cp.norm1(x), [A.T @ x == b[:COLUMNS]]),
        (ROWS,),
    ),
    "6.3 regressor selection": Example(
        lambda x, A, b: (norm(A @ x - b) + 0.4 * norm(x, 1), []),
        lambda x, A, b: (cp.norm(A @ x - b) + 0.4 * cp.norm1(x), []),
    ),
    "6.3 total variation": Example(
        lambda x, A, b: (jnp.sum((x - A[:4]) ** 2) + 0.5 * variation(x), []),
        lambda x, A, b: (cp.sum_squares(x - A[:4]) + 0.5 * cp.tv(x), []),
        (4, COLUMNS),
    ),
    "6.4 worst-case approximation": Example(
        lambda x, A, b: (norm(abs(A @ x - b) + 0.2 * norm(x)), []),
        lambda x, A, b: (cp.norm(cp.abs(A @ x - b) + 0.2 * cp.norm(x)), []),
    ),
    "6.4 low-rank approximation": Example(
        lambda x, A, b: (norm(x - A[:3]) ** 2 + 2 * norm(x, "nuc"), []),
        lambda x, A, b: (cp.sum_squares(x - A[:3]) + 2 * cp.normNuc(x), []),
        (3, COLUMNS),
    ),
    "7.1 logistic regression": Example(
        lambda x, A, b: (
            optax.sigmoid_binary_cross_entropy(A @ x + b, LABELS).sum(),
            [],
        ),
        lambda x, A, b: (cp.sum(cp.logistic(A @ x + b)) - LABELS @ (A @ x + b), []),
    ),
    "7.1 poisson counts": Example(
        lambda x, A, b: (jnp.sum(A @ x + 3 - (1 + b**2) * jnp.log(A @ x + 3)), []),
        lambda x, A, b: (cp.sum(A @ x + 3) - (1 + b**2) @ cp.log(A @ x + 3), []),
    ),
    "7.1 sparse inverse covariance": Example(
        lambda S, A, b: (
            jnp.trace(S @ A.T @ A) / ROWS
            - jnp.linalg.slogdet(S)[1]
            + 0.1 * abs(S).sum(),
            [],
        ),
        lambda S, A, b: (
            cp.trace(S @ A.T @ A) / ROWS - cp.log_det(S) + 0.1 * cp.sum(cp.abs(S)),
            [],
        ),
        gx.Symmetric(COLUMNS, np.float32),
    ),
    "7.2 maximum entropy": Example(
        lambda p, A, b: (
            -entr(p).sum(),
            [gx.equal(p.sum(), 1), gx.at_least(b @ p, 0.5)],
        ),
        lambda p, A, b: (-cp.sum(cp.entr(p)), [cp.sum(p) == 1, b @ p >= 0.5]),
        (ROWS,),
    ),
    "7.2 least divergence": Example(
        lambda p, A, b: (kl_div(p, 1 + b**2).sum(), [gx.equal(A.T @ p, 1)]),
        lambda p, A, b: (cp.sum(cp.kl_div(p, 1 + b**2)), [A.T @ p == 1]),
        (ROWS,),
    ),
    "7.4 chernoff bound": Example(
        lambda x, A, b: (logsumexp(A @ x + b) - 0.1 * x.sum(), []),
        lambda x, A, b: (cp.log_sum_exp(A @ x + b) - 0.1 * cp.sum(x), []),
    ),
    "7.5 d-optimal design": Example(
        lambda p, A, b: (-jnp.linalg.slogdet(information(A, p))[1], simplex(p)),
        lambda p, A, b: (-cp.log_det(cp_information(A, p)), cp_simplex(p)),
        (ROWS,),
    ),
    "7.5 e-optimal design": Example(
        lambda p, A, b: (
            -jnp.linalg.eigvalsh(information(A, p))[0] + p @ p,
            simplex(p),
        ),
        lambda p, A, b: (
            -cp.lambda_min(cp_information(A, p)) + cp.sum_squares(p),
            cp_simplex(p),
        ),
        (ROWS,),
    ),
    "8.4 least covering ellipsoid": Example(
        lambda E, A, b: (
            -gx.atoms.log_det(E),
            [gx.at_most(norm(A[:, :2] @ E, axis=1), 1)],
        ),
        lambda E, A, b: (-cp.log_det(E), [cp.norm(A[:, :2] @ E, axis=1) <= 1]),
        gx.Symmetric(2, np.float32),
    ),
    "8.4 largest inscribed ellipsoid": Example(
        inscribed,
        lambda E, A, b: (-cp.log_det(E), [cp.norm(A[:, :2] @ E, axis=1) <= 1 + b**2]),
        gx.Symmetric(2, np.float32),
    ),
    "8.5 analytic centre": Example(
        lambda x, A, b: (-jnp.log(1 + b**2 - A @ x).sum(), []),
        lambda x, A, b: (-cp.sum(cp.log(1 + b**2 - A @ x)), []),
    ),
    "8.6 support vector classifier": Example(
        lambda x, A, b: (norm(x) + optax.hinge_loss(A @ x + b, SIGNS).sum(), []),
        lambda x, A, b: (
            cp.norm(x) + cp.sum(cp.pos(1 - cp.multiply(SIGNS, A @ x + b))),
            [],
        ),
    ),
    "8.7 placement": Example(
        lambda x, A, b: (jnp.sum(norm(A - x[None], axis=1) ** 1.5), []),
        lambda x, A, b: (sum(cp.norm(a - x) ** 1.5 for a in A), []),
    ),
    "8.8 least perimeter for an area": Example(
        lambda x, A, b: (
            (1 + b[:COLUMNS] ** 2) @ x,
            [gx.at_least(gx.atoms.geo_mean(x), 2)],
        ),
        lambda x, A, b: ((1 + b[:COLUMNS] ** 2) @ x, [cp.geo_mean(x) >= 2]),
    ),
}


def by_cvxpy(example, A, b):
    is_symmetric = isinstance(example.shape, gx.Symmetric)
    x = cp.Variable(
        (example.shape.order,) * 2 if is_symmetric else example.shape,
        symmetric=is_symmetric,
    )
    cost, constraints = example.theirs(x, A, b)
    tolerances = dict(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    value = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, **tolerances)
    return x.value, value


@pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*approximated"
)
@pytest.mark.slow_except("6.1 robust regression")
@pytest.mark.parametrize("name", EXAMPLES)
def test_solution_and_derivative(name, rng):
    example = EXAMPLES[name]
    A, dA = rng.normal(size=(2, ROWS, COLUMNS))
    b, db = rng.normal(size=(2, ROWS))
    is_symmetric = isinstance(example.shape, gx.Symmetric)
    variable = example.shape if is_symmetric else np.zeros(example.shape, np.float32)

    def solve(A, b):
        result = gx.minimize(lambda x: example.ours(x, A, b), variable)
        return result.variables, result.objective

    with gx.unstable.enable_x64(False):
        single = jax.tree.map(np.float32, ((A, b), (dA, db)))
        values, slopes = jax.jit(lambda *both: jax.jvp(solve, *both))(*single)

    step = 2e-3
    ahead, behind = (by_cvxpy(example, A + h * dA, b + h * db) for h in (step, -step))
    for k, expected in enumerate(by_cvxpy(example, A, b)):
        size = np.abs(expected).max()
        np.testing.assert_allclose(values[k], expected, atol=1e-4 * size)
        slope = (ahead[k] - behind[k]) / (2 * step)
        np.testing.assert_allclose(
            slopes[k], slope, atol=1e-2 * max(np.abs(slope).max(), size / 100)
        )
