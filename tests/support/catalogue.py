"""A problem from each catalogue cone's own field, and its optimum from elsewhere."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from problems import pack

import gordax as gx


class Example(NamedTuple):
    """Minimise `cᵀx` subject to `h + Fx ∈ cone`."""

    cone: gx.Cone
    c: np.ndarray
    F: np.ndarray
    h: np.ndarray
    optimum: float


def affine(cone, c, rows, optimum):
    """The example whose cone rows are `rows(x)`."""
    h = rows(np.zeros(len(c)))
    F = np.stack([rows(e) - h for e in np.eye(len(c))], axis=1)
    return Example(cone, np.asarray(c, float), F, h, optimum)


def lifted(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def hermitian_pack(matrix):
    rows = []
    for j in range(len(matrix)):
        for i in range(j):
            rows += [2**0.5 * matrix[i, j].real, 2**0.5 * matrix[i, j].imag]
        rows.append(matrix[j, j].real)
    return np.array(rows)


def state(rng, order, complex=False):
    root = rng.normal(size=(order, order))
    root = root + 1j * rng.normal(size=root.shape) if complex else root
    matrix = root @ root.conj().T + 0.3 * np.eye(order)
    return matrix / np.trace(matrix).real


def least_squares(rng):
    A = rng.normal(size=(4, 2))
    b = rng.normal(size=4)
    return affine(
        gx.RotatedSecondOrder(6),
        [1, 0, 0],
        lambda x: np.r_[x[0], 0.5, A @ x[1:] - b],
        np.linalg.lstsq(A, b)[1][0],
    )


def cobb_douglas(rng):
    """The cheapest inputs that make a given output."""
    alpha = np.array([0.2, 0.3, 0.5])
    prices = rng.uniform(1, 2, 3)
    w = [0.6, 0.8]
    cone = gx.GeneralisedPower(alpha, 2)
    return affine(
        cone, prices, lambda x: np.r_[x, w], np.prod((prices / alpha) ** alpha)
    )


def largest_box(rng):
    """The box of most volume whose weighted sides add up to 1."""
    a = rng.uniform(1, 2, 3)
    return affine(
        gx.GeometricMean(3),
        [-1, 0, 0],
        lambda x: np.r_[x, 1 - x[1] - x[2]] / np.r_[1, a],
        -(np.prod(a) ** (-1 / 3)) / 3,
    )


def regression(rng, cone, norm):
    A = rng.normal(size=(5, 2))
    b = rng.normal(size=5)
    v = cp.Variable(2)
    optimum = lifted(cp.norm(A @ v - b, norm))
    return affine(cone, [1, 0, 0], lambda x: np.r_[x[0], A @ x[1:] - b], optimum)


def gibbs(rng):
    """Donsker and Varadhan: the least of ⟨e, p⟩ + KL(p, q) is −ln ⟨q, exp(−e)⟩."""
    e = np.r_[rng.normal(size=2), 0]
    q = rng.uniform(0.2, 1, 3)
    return affine(
        gx.RelativeEntropy(3),
        np.r_[1, e[:2]],
        lambda x: np.r_[x, 1 - x[1] - x[2], q],
        -np.log(q @ np.exp(-e)),
    )


def precision_matrix(rng):
    """The Gaussian likelihood, whose optimum is the inverse covariance."""
    S = state(rng, 3)
    return affine(
        gx.LogDeterminant(3),
        np.r_[-1, pack(S)],
        lambda x: np.r_[x[0], 1, x[1:]],
        3 + np.linalg.slogdet(S)[1],
    )


def matrix_approximation(rng, cone, norm):
    B, *basis = rng.normal(size=(3, 3, 2))
    v = cp.Variable(2)
    return affine(
        cone,
        [1, 0, 0],
        lambda x: np.r_[x[0], (B + x[1] * basis[0] + x[2] * basis[1]).ravel()],
        lifted(cp.norm(B + v[0] * basis[0] + v[1] * basis[1], norm)),
    )


def ground_energy(rng):
    H = state(rng, 3, complex=True)
    return affine(
        gx.HermitianPSD(3),
        [-1],
        lambda x: hermitian_pack(H - x[0] * np.eye(3)),
        -np.linalg.eigvalsh(H)[0],
    )


def free_energy(rng):
    """The least of tr HX + tr X ln X is −tr exp(−H − I)."""
    H = state(rng, 2, complex=True)
    return affine(
        gx.QuantumEntropy(2, complex=True),
        np.r_[1, hermitian_pack(H)],
        lambda x: np.r_[x[0], 1, x[1:]],
        -np.sum(np.exp(-np.linalg.eigvalsh(H) - 1)),
    )


def coherence(rng, complex):
    """The diagonal state nearest to a state is its diagonal (Baumgratz et al., 2014)."""
    X = state(rng, 2, complex)
    packed = hermitian_pack if complex else pack
    spectrum = np.linalg.eigvalsh(X)
    diagonal = np.diag(X).real
    return affine(
        gx.QuantumRelativeEntropy(2, complex),
        [1, 0],
        lambda x: np.r_[x[0], packed(X), packed(np.diag([x[1], 1 - x[1]]))],
        spectrum @ np.log(spectrum) - diagonal @ np.log(diagonal),
    )


def third_symmetric(s):
    return (jnp.sum(s) ** 3 - 3 * jnp.sum(s) * jnp.sum(s**2) + 2 * jnp.sum(s**3)) / 6


def derivative_relaxation(rng):
    """The cone of e₃ ends where the derivative of Π(aᵢ − t) has its first root."""
    a = rng.normal(size=4)
    cone = gx.Hyperbolic(third_symmetric, np.ones(4))
    return affine(
        cone, [-1], lambda x: a - x[0], -np.roots(np.polyder(np.poly(a))).min()
    )


GROUPS = {
    "vector": [
        least_squares,
        cobb_douglas,
        largest_box,
        gibbs,
        lambda rng: regression(rng, gx.InfinityNorm(5), "inf"),
        lambda rng: regression(rng, gx.Dual(gx.InfinityNorm(5)), 1),
        derivative_relaxation,
    ],
    "matrix": [
        precision_matrix,
        ground_energy,
        free_energy,
        lambda rng: matrix_approximation(rng, gx.SpectralNorm(3, 2), 2),
        lambda rng: matrix_approximation(rng, gx.Dual(gx.SpectralNorm(3, 2)), "nuc"),
    ],
    "quantum": [lambda rng: coherence(rng, False), lambda rng: coherence(rng, True)],
}


def side_by_side(examples):
    """The data of independent examples as one problem, which compiles once."""
    cones, c, F, h, _ = zip(*examples, strict=True)
    G = -scipy.linalg.block_diag(*F)
    return dict(c=np.concatenate(c), G=G, h=np.concatenate(h), cones=cones)
