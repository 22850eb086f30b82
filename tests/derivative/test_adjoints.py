"""Reverse mode equals forward mode equals the truth, in every leaf and on every cone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import pack

import gordax as gx

DOUBLE = jax.config.jax_enable_x64
SLOPE = 1e-6 if DOUBLE else 1e-2


class Ellipse(eqx.Module):
    widths: jax.Array

    def __call__(self, s):
        room = s[0] ** 2 - jnp.sum((s[1:] / self.widths) ** 2)
        return jnp.where(s[0] > 0, -jnp.log(room), jnp.inf)


def cones(name):
    return {
        "symmetric": lambda: [
            gx.Nonnegative(2),
            gx.SecondOrder(3),
            gx.RotatedSecondOrder(3),
            gx.PSD(2),
            gx.HermitianPSD(2),
        ],
        "with parameters": lambda: [
            gx.Power(0.3),
            gx.Dual(gx.Power(0.6)),
            gx.GeneralisedPower([0.3, 0.7], 1),
            gx.BarrierCone(Ellipse(jnp.array([0.5, 2])), np.eye(3)[0]),
        ],
        "exponential": lambda: [
            gx.Exponential(),
            gx.RelativeEntropy(1),
            gx.GeometricMean(2),
            gx.InfinityNorm(2),
        ],
        "spectral": lambda: [
            gx.LogDeterminant(2),
            gx.SpectralNorm(2, 2),
            gx.QuantumEntropy(2),
            gx.QuantumRelativeEntropy(1),
        ],
    }[name]()


@pytest.mark.slow_except("symmetric-None")
@pytest.mark.parametrize(
    ("name", "gap"),
    [
        pytest.param("symmetric", None, marks=pytest.mark.single),
        pytest.param("with parameters", None, marks=pytest.mark.single),
        ("with parameters", 1e-6),
        ("exponential", None),
        ("spectral", None),
    ],
)
def test_the_two_modes_agree_in_every_leaf(rng, name, gap):
    blocks = cones(name)
    h = np.concatenate([np.asarray(cone.interior_point(), float) for cone in blocks])
    n = len(h)
    problem = gx.Problem(
        3 * rng.normal(size=n),
        P=np.eye(n),
        A=rng.normal(size=(1, n)),
        b=np.zeros(1),
        G=0.1 * rng.normal(size=(n, n)) - np.eye(n),
        h=h,
        cones=blocks,
        lb=-3.0,
        ub=3.0,
    )
    leaves, structure = jax.tree.flatten(problem)

    def outputs(*leaves):
        s = gx.solve(structure.unflatten(leaves), gap=gap)
        return jnp.concatenate([s.x, s.s, s.y, s.z, s.z_lb, s.z_ub, s.objective[None]])

    @jax.jit
    def both(changes, w):
        _, push = jax.linearize(outputs, *leaves)
        return jax.vmap(push)(*changes), jax.linear_transpose(push, *leaves)(w)

    # One direction for each leaf.
    changes = [
        np.multiply.outer(np.eye(len(leaves))[k], rng.normal(size=leaf.shape))
        for k, leaf in enumerate(leaves)
    ]
    w = jnp.asarray(rng.normal(size=5 * n + 2))
    pushed, pulled = both(changes, w)
    reverse = [
        np.vdot(g, v[k]) for k, (g, v) in enumerate(zip(pulled, changes, strict=True))
    ]
    sizes = np.abs(pushed) @ np.abs(w)
    assert np.all(np.abs(pushed @ w - np.array(reverse)) <= SLOPE * (1 + sizes))


SOLVERS = [
    pytest.param(gx.PredictorCorrector(), None, marks=pytest.mark.single),
    (gx.PredictorCorrector(), 1e-8),
    (gx.GordanNewton(finish=False), None),
    (gx.GordanNewton(finish=False), 1e-8),
    (gx.PotentialReduction(rule="long", finish=False), None),
    (gx.BarrierMethod(rule="long", finish=False), None),
    (gx.DomainDriven(), None),  # Alone, its slopes are right only to 4e-6.
]


@pytest.mark.slow_except("PredictorCorrector-NoneType")
@pytest.mark.parametrize(("solver", "gap"), SOLVERS, ids=lambda v: type(v).__name__)
def test_the_slope_in_a_cones_parameter(solver, gap):
    """The largest `xᵃ y¹⁻ᵃ` with `x + y = 1` is `aᵃ (1 − a)¹⁻ᵃ`, at `x = a`."""

    def best(a):
        problem = gx.Problem.standard([0, 0, -1.0], [[1.0, 1, 0]], [1.0], [gx.Power(a)])
        return gx.solve(problem, solver, gap=gap).x

    @jax.jit
    def both(a):
        _, push = jax.linearize(best, a)
        return push(1.0), jax.vmap(jax.linear_transpose(push, a))(jnp.eye(3))[0]

    for a in (0.3, 0.8):
        expected = [1, -1, a**a * (1 - a) ** (1 - a) * np.log(a / (1 - a))]
        for slope in both(a):
            assert_allclose(slope, expected, atol=2 * SLOPE)


def lorentz_projection(v):
    radius = jnp.linalg.norm(v[1:])
    upper = jnp.maximum(v[0] + radius, 0)
    lower = jnp.maximum(v[0] - radius, 0)
    return jnp.append(upper + lower, (upper - lower) * v[1:] / radius) / 2


def semidefinite_projection(v):
    spectrum, basis = jnp.linalg.eigh(gx.smat(v))
    return gx.svec(basis * jnp.maximum(spectrum, 0)[None] @ basis.T)


def near_kinks(rng, name, margin):
    """A point with one eigenvalue at the margin, and the others clear of zero."""
    spectrum = rng.choice([-1, 1], 3) * np.r_[margin, rng.uniform(0.3, 1, 2)]
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    if name == "semidefinite":
        return pack(basis * spectrum @ basis.T)
    if name == "orthant":
        return spectrum
    return np.r_[spectrum[0] + spectrum[1], (spectrum[0] - spectrum[1]) * basis[0]] / 2


def lorentz_barrier(s):
    return jnp.where(s[0] > 0, -jnp.log(s[0] ** 2 - s[1:] @ s[1:]), jnp.inf)


PROJECTIONS = {
    "orthant": (lambda: gx.Nonnegative(3), lambda v: jnp.maximum(v, 0), 1e-4),
    "second-order": (lambda: gx.SecondOrder(4), lorentz_projection, 3e-3),
    "semidefinite": (lambda: gx.PSD(3), semidefinite_projection, 3e-3),
    "barrier": (
        lambda: gx.BarrierCone(lorentz_barrier, np.eye(4)[0]),
        lorentz_projection,
        5e-2,
    ),
}


@pytest.mark.slow_except("orthant", "barrier")
@pytest.mark.single
@pytest.mark.parametrize("name", PROJECTIONS)
def test_with_no_gap_the_jacobian_is_the_projections_own(rng, name):
    make, projection, margin = PROJECTIONS[name]
    cone = make()
    identity = np.eye(cone.dim)

    def solved(v):
        h = np.zeros(cone.dim)
        return gx.solve(gx.Problem(-v, P=identity, G=-identity, h=h, cones=[cone])).x

    points = jnp.array([near_kinks(rng, name, margin) for _ in range(40)])
    found, expected = (
        jax.jit(jax.vmap(jax.jacrev(f)))(points) for f in (solved, projection)
    )
    assert_allclose(found, expected, atol=SLOPE)


def test_the_second_derivative_at_the_limit():
    def solved(v):
        cones = [gx.SecondOrder(3)]
        identity = np.eye(3)
        problem = gx.Problem(-v, P=identity, G=-identity, h=np.zeros(3), cones=cones)
        return gx.solve(problem).x[1]

    v = jnp.array([0.2, 1.0, -0.5])
    expected = jax.hessian(lambda v: lorentz_projection(v)[1])(v)
    assert_allclose(jax.jit(jax.hessian(solved))(v), expected, atol=1e-4)
