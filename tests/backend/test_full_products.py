"""Every public function asks for full precision in its matrix products.

A GPU otherwise multiplies float32 in TF32, and a TPU in bfloat16.
"""

import traceback

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every import complex_forms, every_cone
from jax.extend.core import primitives
from matplotlib.figure import Figure

import gordax as gx


@pytest.fixture
def lowered(monkeypatch):
    """The line of gordax behind each product that is made with less precision."""
    lines = set()
    product = primitives.dot_general_p
    bind = product.bind

    def watched(*operands, precision, **options):
        if precision != (jax.lax.Precision.HIGHEST,) * 2:
            frames = [v for v in traceback.extract_stack() if "gordax" in v.filename]
            lines.add(f"{frames[-1].name}: {frames[-1].line}" if frames else "outside")
        return bind(*operands, precision=precision, **options)

    jax.clear_caches()
    monkeypatch.setattr(product, "bind", watched)
    return lines


def test_a_plain_product_is_seen(lowered):
    jax.eval_shape(lambda M: M @ M, np.eye(2))
    assert len(lowered) == 1


def every_set():
    sets = gx.sets
    return [
        sets.BarrierSet(lambda s: -jnp.log(1 - s @ s), 2.0, np.zeros(2)),
        sets.EntropyEpigraph(),
        sets.ExpEpigraph(),
        sets.GramEpigraph(2, 2),
        sets.NegativeLogEpigraph(),
        sets.NegativePowerEpigraph(0.5),
        sets.PowerEpigraph(1.5),
        sets.QuadraticEpigraph(2),
        sets.QuantumEntropyEpigraph(2),
        sets.ReciprocalEpigraph(),
    ]


ARGUMENTS = dict(barrier=1, contains=1, gradient=1, hessian=2, third=3, metric=1)
ARGUMENTS |= dict(degree=0, valid=0, invert_gradient=1, conjugate=1)
ARGUMENTS |= dict(dual_barrier=1, local_gap=2, scaling=2)


@pytest.mark.slow
def test_the_methods_of_cones_and_sets(lowered):
    regions = every_cone() + complex_forms() + every_set()
    kinds = {type(region).__name__ for region in regions}
    assert set(gx.sets.__all__) - kinds == {"ConvexSet", "ScalarEpigraph"}
    for region in regions:
        s = jax.ShapeDtypeStruct((region.dim,), float)
        for name in (name for name in ARGUMENTS if hasattr(region, name)):
            method = getattr(region, name)
            jax.eval_shape(lambda *v, f=method: f(*v), *[s] * ARGUMENTS[name])
        jax.eval_shape(
            jax.hessian(jax.jit(lambda s, region=region: region.barrier(s))), s
        )
    assert not lowered


def planar(M):
    return gx.Problem(M[0], P=M, G=M, h=jnp.ones(2), lb=-1.0)


def ball(s):
    return -jnp.log(1 - s @ s)


def sums(M):
    return gx.Sum.of(gx.sets.ExpEpigraph(), M) + gx.Sum.affine(M[0])


def cvxpy_layer(M):
    x = cp.Variable(2)
    A = cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)), [x >= 0])
    return gx.cvxpy.CvxpyLayer(problem, [A], [x])(M)[0]


def model(x, M):
    many = jnp.tile(M, (40, 1))
    return jnp.sum((many @ x) ** 2), [gx.psd(M * x[0]), gx.equal(x @ M @ x, 1)]


KEY = jax.random.key(0)
DIFFERENTIABLE = dict(
    solve=lambda M: gx.solve(planar(M), init=gx.Guess(M[0]), stats=True).x,
    solve_batch=lambda M: gx.solve_batch(planar(M), gap=M[0]).x,
    minimize=lambda M: (
        gx.minimize(model, M[0], M, linearize=True, throw=False).objective
    ),
    maximize=lambda M: (
        gx.maximize(
            lambda x: -jnp.exp(x @ M @ x) - jnp.linalg.norm(M @ x), M[0], throw=False
        ).objective
    ),
    atoms=lambda M: gx.atoms.matrix_frac(M[0], M) + gx.atoms.log_det(M),
    optimal_value=lambda M: gx.optimal_value(planar(M), 0.1),
    spo_plus_loss=lambda M: gx.nn.spo_plus_loss(planar(M), M[1], throw=False),
    alternative=lambda M: gx.alternative(M).z,
    analytic_center=lambda M: gx.analytic_center(planar(M)),
    minimize_over=lambda M: gx.minimize_over(M[0], ball, 2.0, np.zeros(2)).x,
    logm=lambda M: jax.jacfwd(gx.logm)(M),
    svec=lambda M: gx.smat(gx.svec(M)),
    hvec=lambda M: gx.hmat(gx.hvec(M + 0j)).real,
    Sum=lambda M: sums(M)(M[0]),
    SumProblem=lambda M: gx.solve(gx.SumProblem(sums(M)), init=gx.Guess(M[0])).x,
    Projection=lambda M: gx.nn.Projection(2)(M[0], G=M, h=M[1]),
    QuadraticLayer=lambda M: gx.nn.QuadraticLayer(2, 1, 1, key=KEY)(M[0]),
    CvxpyLayer=cvxpy_layer,
)
EAGER = dict(
    check_cone=lambda M: gx.check_cone(gx.SecondOrder(3), samples=1),
    diagnose=lambda M: gx.diagnose(planar(M)),
    plot=lambda M: gx.plot.central_path(planar(M), ax=Figure().subplots()),
)


def test_every_public_function_is_listed():
    functions = {name for name in gx.__all__ if name.islower()} - {"sets"}
    without_products = {"smat", "hmat", "read", "write", "status_name"}
    constraints = {"equal", "at_most", "at_least", "between", "psd", "inside"}
    rest = {*without_products, *constraints, "formulate"}
    assert functions - rest <= {*DIFFERENTIABLE, *EAGER}


@pytest.mark.slow_except("solve", "minimize")
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_a_function_and_its_gradient(lowered, name):
    gradient = jax.grad(jax.jit(lambda M: DIFFERENTIABLE[name](M).sum()))
    jax.jit(gradient).trace(np.eye(2)).lower(lowering_platforms=("cuda",))
    assert not lowered


@pytest.mark.parametrize("name", EAGER)
def test_a_function_of_values(lowered, name):
    EAGER[name](jnp.eye(2))
    assert not lowered
