"""The options `precision` and `stats`, and JAX's settings around a solve."""

import ctypes
import platform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gordax as gx
from gordax.backend import on_host, staged_call, switch
from gordax.backend.precision import enable_x64


def nearest(target, **options):
    """The projection onto the unit disc."""
    G = -jnp.eye(3, 2, -1, target.dtype)
    h = jnp.eye(3, dtype=target.dtype)[0]
    P = jnp.eye(2, dtype=target.dtype)
    return gx.solve(
        gx.Problem(-target, P=P, G=G, h=h, cones=gx.SecondOrder(3)), **options
    )


@pytest.mark.slow_except("False-float32-None", "True-float64-float32")
@pytest.mark.parametrize(
    ("x64", "dtype", "precision"),
    [
        (False, "float32", None),
        (False, "float32", "float32"),
        (True, "float32", None),
        (True, "float64", "float32"),
    ],
)
def test_results_keep_the_type_of_the_data(x64, dtype, precision):
    def first(target):
        actual = nearest(
            target, precision=precision, stats=True, history=True, throw=False
        )
        return actual.x[0], actual

    with enable_x64(x64):
        run = jax.jit(jax.grad(first, has_aux=True))
        target = jnp.array([4, 3], dtype)
        slope, actual = run(target)
        assert jax.config.jax_enable_x64 == x64
        text = run.trace(target).lower(lowering_platforms=("cuda",)).as_text()
    leaves = jax.tree.leaves((slope, actual))
    assert {str(leaf.dtype) for leaf in leaves} == {dtype, "int32"}
    assert_allclose(slope, [0.072, -0.096], atol=1e-3 if precision else 1e-6)
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert {"f64" in line for line in products} == {precision is None}


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("fuse", ["1", "0"])
def test_higher_derivatives_with_x64_off(monkeypatch, fuse):
    monkeypatch.setenv("GORDAX_FUSE", fuse)
    jax.clear_caches()
    with enable_x64(False):
        targets = jnp.array([[4.0, 3], [-1, 2]])
        actual = jax.jit(jax.vmap(jax.hessian(lambda t: nearest(t).x[0])))(targets)
        true = jax.vmap(jax.hessian(lambda t: t[0] / jnp.linalg.norm(t)))(targets)
    jax.clear_caches()
    assert_allclose(actual, true, atol=1e-5)


@pytest.mark.slow_except("float32")
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_barrier_that_closes_over_a_tracer(precision):
    """The largest `z` with `2^α 3^(1−α) ≥ z`."""

    def largest(alpha):
        def barrier(s):
            x = jnp.log(s[0])
            y = jnp.log(s[1])
            mean = jnp.exp(2 * alpha * (x - y) + 2 * y)
            return -jnp.log(mean - s[2] ** 2) - x + alpha * (x - y)

        cone = gx.BarrierCone(barrier, [1.0, 1, 0])
        problem = gx.Problem([-1.0], G=[[0], [0], [-1]], h=[2, 3, 0], cones=cone)
        return gx.solve(problem, precision=precision).x[0]

    with enable_x64(False):
        actual = jax.jit(jax.value_and_grad(largest))(0.25)
    value = 2**0.25 * 3**0.75
    rtol = 1e-5 if precision == "float64" else 5e-2
    assert_allclose(actual, [value, value * np.log(2 / 3)], rtol)


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("solver", [gx.GordanNewton(), gx.AsymmetricPath(), None])
def test_stats_add_up_and_bound_the_error(solver):
    with enable_x64(False):
        problem = gx.Problem([1.0, 2, 3], A=np.ones((1, 3)), b=[300.0], lb=99.5)
        actual = gx.solve(problem, solver, stats=True)
    stats = actual.stats
    assert stats.start_steps + stats.method_steps + stats.finish_steps == actual.steps
    assert stats.method_steps > 0 and stats.restarts == 0
    assert stats.method_status == gx.Status.optimal
    assert np.abs(actual.x - np.array([101, 99.5, 99.5])).max() <= stats.error < 1e-3


def test_stats_of_a_batch_with_a_ray():
    problem = gx.Problem(jnp.array([[1.0], [-1]]), lb=0)
    assert gx.solve_batch(problem, throw=False).stats is None
    stats = gx.solve_batch(problem, throw=False, stats=True).stats
    assert stats.restarts.tolist() == [0, 1]
    assert stats.error[0] < 1e-7 and stats.error[1] == np.inf


@pytest.mark.parametrize("precision", ["float16", "double please", 32])
def test_a_bad_precision_is_named(precision):
    with pytest.raises(ValueError, match="precision must be 'float64' or 'float32'"):
        gx.solve(gx.Problem([1.0], lb=0), precision=precision)


def test_a_layer_takes_the_precision():
    layer = gx.nn.Projection(2, lb=0.0, ub=1.0, precision="float32")
    with enable_x64(False):
        x = jnp.array([0.5, 2])
        assert "f64" not in str(eqx.filter_jit(layer).lower(x).as_text())
        assert_allclose(layer(x), [0.5, 1], atol=5e-2)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion(x64):
    def loss(target):
        actual = nearest(target, gap=1e-6, init=gx.Guess(target), stats=True)
        return actual.x[0] + gx.solve_batch(gx.Problem(target[:, None], lb=1)).x[0, 0]

    with enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        slope = jax.jit(jax.grad(loss))(jnp.array([4, 3], "float32"))
    assert_allclose(slope, [0.072, -0.096], atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it calls glibc by name")
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_nothing_needs_subnormals_to_be_flushed(monkeypatch, precision):
    """A GPU keeps them. XLA's threads do not, and restore that after their own callbacks.
    So one generated call changes the mode, and runs the accelerators' program."""
    libm = ctypes.CDLL("libm.so.6")
    saved = ctypes.create_string_buffer(256)

    def keep(_):
        libm.fegetenv(saved)
        return libm.fesetenv(ctypes.c_void_p(-1))

    def after(callback, *arrays):
        zero = on_host(callback, (), np.int32, jnp.hstack(arrays))
        return [(v.view(jnp.int32) + zero).view(jnp.float32) for v in arrays]

    def first(target, row, cost):
        G = row * jnp.ones((1, 2))
        P = cost * jnp.eye(2)
        problem = gx.Problem(-cost * target, P=P, G=G, h=G[:, 0], lb=-5)
        actual = gx.solve(problem, precision=precision, throw=False)
        return actual.x[0], jnp.append(actual.x, actual.status == gx.Status.optimal)

    def member(inputs, _):
        row, cost = after(keep, *inputs)
        with monkeypatch.context() as patch:
            patch.setattr(switch, "uses_primitives", lambda: False)
            slope, actual = jax.grad(first, has_aux=True)(
                jnp.array([3.0, 1]), row, cost
            )
        tiny = (1e-20 * actual[0]) ** 2
        return after(lambda _: libm.fesetenv(saved), slope, actual, tiny)

    jax.clear_caches()
    with enable_x64(False):
        run = jax.jit(lambda *inputs: staged_call(member, inputs))
        sizes = [(1e-19, 1), (1e-20, 1), (1e-22, 1), (1e-30, 1), (1, 1e-30), (1, 1e-40)]
        results = [jax.device_get(run(*np.float32(pair))) for pair in sizes]
    jax.clear_caches()
    slopes, actual, tiny = map(np.stack, zip(*results, strict=True))
    assert np.all(tiny.view(np.int32) != 0)
    assert_allclose(actual, np.tile([1.5, -0.5, 1], (len(sizes), 1)), atol=1e-2)
    # The last one's gradient in c is beyond the range of float32.
    assert_allclose(slopes[:-1], np.tile([0.5, -0.5], (len(sizes) - 1, 1)), atol=2e-2)
