"""Each rule of the CPU's code generator, against XLA, on seeded random shapes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import as_member, assert_same, check, run_generated
from jax import lax

from gordax.backend import first_success, inverse_factor, least_eigenvalue
from gordax.backend.lanes import compiler
from gordax.backend.lanes.target import Target

MEMBERS = 11
FLOATS = pytest.mark.parametrize("dtype", ["float32", "float64"])
SEEDS = pytest.mark.parametrize("seed", range(3), indirect=True)
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5]


@pytest.fixture
def seed(request, monkeypatch):
    """With an odd one, the code is for a processor with shorter and fewer vectors."""
    if request.param % 2:
        host = Target.host()
        narrow = Target(host.triple, "", host.features.replace("+avx512", "-avx512"))
        monkeypatch.setattr(Target, "host", lambda: narrow)
    return request.param


def awkward(rng, *shape, dtype="float64"):
    """A batch of normal numbers, of which a few are special."""
    values = rng.normal(size=(MEMBERS, *shape))
    special = rng.choice(SPECIAL, values.shape)
    return np.where(rng.random(values.shape) < 0.1, special, values).astype(dtype)


def normal(rng, *shape, dtype="float64"):
    values = rng.normal(size=(2, MEMBERS, *shape))
    return (values[0] + 1j * values[1] if "complex" in dtype else values[0]).astype(
        dtype
    )


def lengths(seed, count, most=20):
    rng = np.random.default_rng(seed)
    return rng, rng.integers(2, most, count).tolist()


def each_of(names):
    return lambda *operands: [getattr(lax, name)(*operands) for name in names.split()]


@FLOATS
def test_functions_of_one_float(rng, dtype):
    names = """neg abs sign floor ceil round is_finite sqrt rsqrt cbrt square exp exp2 expm1
    log log1p logistic sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"""

    def function(x):
        powers = [x**k for k in (0, 1, 2, 5, -3)]
        powers += [abs(x) ** y for y in (0.5, -0.5, 2.5, 2.0, 0.3)]
        rounded = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
        return each_of(names)(x), powers, rounded, lax.lgamma(abs(x) + 3), jnp.log2(x)

    # XLA's own series for some of these are good to only so much.
    check(function, awkward(rng, 37, dtype=dtype), ulps=300)


@FLOATS
def test_logarithms_and_exponentials_over_the_whole_range(rng, dtype):
    info = np.finfo(dtype)
    powers = rng.uniform(info.minexp + 1, info.maxexp - 1, 4000)
    small = rng.normal(size=4000) * 2.0 ** rng.uniform(-60, 0, 4000)
    positive = np.r_[2.0**powers, 1 + small / 9, info.max, info.tiny].astype(dtype)
    moderate = np.r_[powers * np.log(2), small, 30 * rng.random(999) - 15].astype(dtype)
    cases = dict(log=positive, log1p=np.r_[positive, small / 9].astype(dtype))
    cases |= dict(exp=moderate, expm1=moderate)

    def function(cases):
        return {name: getattr(lax, name)(x) for name, x in cases.items()}

    for name, actual in run_generated(as_member(function), cases).items():
        exact = getattr(np, name)(cases[name].astype(np.longdouble))
        assert_same(actual, exact.astype(dtype), ulps=3)
    edges = np.array([1e4, -1e4, info.max, -info.max], dtype)
    actual = run_generated(as_member(each_of("exp expm1")), edges)
    np.testing.assert_array_equal(actual, [[np.inf, 0] * 2, [np.inf, -1] * 2])


@FLOATS
def test_functions_of_two_floats(dtype):
    pairs = np.array(list(itertools.product(SPECIAL + [3.7, -1e-3], repeat=2)), dtype)

    def function(x, y):
        plain = each_of("add sub mul div rem max min pow atan2 eq ne lt le gt ge")(x, y)
        return (
            plain,
            lax.clamp(-abs(y), x, abs(y)),
            lax.nextafter(x + 9, y),
            x + 0,
            1 * x,
        )

    check(function, *pairs.T.reshape(2, MEMBERS, -1), shared=[1])


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint8", "uint32"])
def test_integers(rng, dtype):
    info = np.iinfo(dtype)
    edges = np.array([info.min, info.max, 0, 1, 2, 7, info.bits], dtype)
    x, y = rng.choice(np.r_[edges, ~edges], (2, MEMBERS, 23))
    names = """add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or
    bitwise_xor shift_left shift_right_arithmetic shift_right_logical"""

    def function(x, y):
        signed = [abs(x), jnp.sign(x)] if info.min else []
        return each_of(names)(x, y), -x, ~x, x**3, signed, lax.select_n(x & 1, x, y, ~x)

    check(function, x, y, shared=[0])


def test_booleans(rng):
    def function(a, b):
        names = "bitwise_and bitwise_or bitwise_xor max min eq ne lt ge"
        return each_of(names)(a, b), ~a, a & True, a | True, jnp.where(a, b, ~b)

    check(function, *(rng.random((2, MEMBERS, 3, 7)) < 0.5), shared=[1])


def test_conversions(rng):
    kinds = "bool int8 int32 int64 uint32 float32 float64".split()
    values = awkward(rng, 19) * 10.0 ** rng.integers(0, 22, (MEMBERS, 19))
    whole = rng.integers(-300, 300, (MEMBERS, 19))
    inputs = [(values if "float" in kind else whole).astype(kind) for kind in kinds]

    def function(*inputs):
        bits = lax.bitcast_convert_type(inputs[-2], "int32")
        casts = [lax.convert_element_type(x, kind) for x in inputs for kind in kinds]
        return casts, bits, lax.bitcast_convert_type(bits, "float32")

    check(function, *inputs, ulps=0)


@SEEDS
def test_moves(seed):
    rng, (i, j, k) = lengths(seed, 3, 11)

    def function(x, y):
        joined = jnp.concatenate([x, 2 * y, x[:0], x[:1] + 1])
        padding = [(1, -1, 0), (-1, 2, 2), (0, 3, 1)]
        return (
            (
                x.transpose(2, 0, 1),
                x.T.reshape(j, -1),
                x.reshape(-1)[1::3],
                x[::-1, 1:, ::-2],
            ),
            (joined, joined[i : 2 * i, 0], joined[1:-1] * 2, jnp.stack([x, y], 2)),
            (
                lax.pad(x, y[0, 0, 0], padding),
                jnp.pad(x[0, 0], (2, 0)),
                jnp.tile(x[0], (2, 3)),
            ),
            (
                jnp.split(x, [1], 1),
                jnp.unstack(y[:2]),
                lax.reshape(x, (k, i * j), (1, 2, 0)),
            ),
            (x[:, :1].squeeze(1), x[0, :, :1] * y[1], jnp.eye(j) + jnp.arange(j)[None]),
            (jnp.broadcast_to(x[:, :1], x.shape).ravel(), lax.optimization_barrier(x)),
        )

    check(function, awkward(rng, i, j, k), awkward(rng, i, j, k), shared=[0], ulps=0)


@pytest.mark.slow_except("float32-0", "float64-0")
@SEEDS
@FLOATS
def test_reductions(seed, dtype):
    rng, shape = lengths(seed, 3)

    def both(left, right):
        return [left[0] + right[0], jnp.maximum(left[1], right[1])]

    def together(x, y):
        return lax.reduce([y, x], [np.array(1, dtype)] * 2, both, (2,))

    def function(x, y):
        results = [*together(y, y)]
        for axes in [(0,), (1,), (2,), (0, 2), (0, 1, 2)]:
            results += [y.sum(axes), y.max(axes), y.min(axes), (x > 1).sum(axes)]
            results += [
                (x > -2).all(axes),
                (x > 2).any(axes),
                jnp.prod(1 + y / 99, axes),
            ]
        results += [f(x, axis) for f in (jnp.argmax, jnp.argmin) for axis in (0, 2)]
        for reverse in (False, True):
            results += [
                f(y[0], 1, reverse) for f in (lax.cumsum, lax.cummax, lax.cummin)
            ]
        parity = lax.reduce_xor((y * 99).astype(int), (1,))
        return results, lax.cumprod(1 + y[0] / 9), parity, x[0, 0].sum()

    x = awkward(rng, *shape, dtype=dtype)
    y = normal(rng, *shape, dtype=dtype)
    check(function, x, y, shared=[1], size=10)

    # jaxlib 0.10 can lose a NaN in a maximum, so NumPy is the judge of those.
    def extremes(x, y):
        groups = [(0,), (1,), (2,), (0, 2), (0, 1, 2)]
        return [f(axes) for f in (x.max, x.min) for axes in groups]

    x = np.asarray(x)
    y = np.asarray(y)
    expected = jax.tree.map(lambda *v: np.stack(v), *map(extremes, x, y))
    assert_same(run_generated(jax.vmap(as_member(extremes)), x, y), expected)
    assert_same(run_generated(as_member(extremes), x[0], y[0]), extremes(x[0], y[0]))
    actual = run_generated(jax.vmap(as_member(together)), x, y)[1]
    assert_same(actual, np.max(x, axis=3, initial=1))


def test_empty_arrays(rng):
    def function(x, none):
        return (
            (
                none + 1,
                none.sum(0),
                none.max(0, initial=-1),
                none.prod(),
                (none > 0).all(),
            ),
            (none.T @ none, none @ x, jnp.concatenate([none, x]), jnp.pad(none, 1)),
            (x[np.zeros(0, int)], x.at[np.zeros(0, int)].add(none), x.at[:0].set(none)),
            lax.scan(lambda total, row: (total + row, row), x[0], none),
            lax.fori_loop(0, 3, lambda _, both: (both[0] * 2, both[1] + 1), (x, none)),
            jnp.linalg.cholesky(none[:, :0]),
        )

    inputs = (normal(rng, 3, 3), normal(rng, 0, 3))
    actual = run_generated(
        jax.vmap(as_member(function)),
        *inputs,
    )
    assert_same(actual, jax.vmap(function)(*inputs))


@SEEDS
def test_reads_and_writes_at_places_that_are_data(seed):
    rng, (m, n, count) = lengths(seed, 3)
    fixed = rng.integers(0, m, count)

    def function(x, rows, k):
        updates = jnp.sin(x[fixed])
        reads = [x.at[rows].get(mode=mode) for mode in ("clip", "fill")]
        reads += [x[fixed], x[:, 1][fixed], jnp.diagonal(x), x[rows % m, fixed % n]]
        reads += [jnp.take_along_axis(x, (rows[:, None] + np.arange(n)[None]) % m, 0)]
        reads += [jnp.arange(3.0 * m)[rows], lax.dynamic_slice(x, (k, k), (2, 1))]
        writes = [
            getattr(x.at[rows], how)(updates)
            for how in ("add", "multiply", "max", "min")
        ]
        writes += [x.at[rows].add(updates, mode="clip"), x.at[fixed].subtract(updates)]
        writes += [
            x.at[k].set(7.0),
            x[0].at[fixed % n].add(updates[:, 0]),
            x.at[1:].add(x[:-1]),
        ]
        writes += [
            lax.dynamic_update_slice(x, x[:2, :2] + 1, (k, 1 - k)),
            (x > 0).at[k].set(True),
        ]
        writes += [x[0].at[np.ones(count, int)].add(updates[:, 0])]
        return reads, writes

    places = rng.integers(-m - 2, m + 2, (MEMBERS, count + 1))
    x = normal(rng, m, n)
    check(function, x, places[:, 1:], places[:, 0], shared=[seed], size=1)


def test_sorting(rng):
    def function(x, keys):
        pairs = lax.sort((keys, x, jnp.arange(x.size).reshape(x.shape)), 0, num_keys=2)
        return jnp.sort(x), jnp.argsort(keys), jnp.argsort(x[0]), pairs

    check(function, awkward(rng, 5, 13), rng.integers(0, 3, (MEMBERS, 5, 13)), ulps=0)


@FLOATS
def test_the_largest_entries(rng, dtype):
    def function(x, keys):
        return lax.top_k(x, 4), lax.top_k(keys, 13), lax.top_k(x[0], 1)

    keys = rng.integers(-2, 3, (MEMBERS, 5, 13))
    check(function, awkward(rng, 5, 13, dtype=dtype), keys, ulps=0)


@FLOATS
def test_searching(rng, dtype):
    def function(table, x):
        table = jnp.sort(table)
        methods = "scan", "sort", "compare_all"
        ways = itertools.product(("left", "right"), methods)
        return [
            jnp.searchsorted(table, x, side, method=method) for side, method in ways
        ]

    table, x = awkward(rng, 2, 21, dtype=dtype).swapaxes(0, 1)
    check(function, table, x, shared=[0])


@FLOATS
def test_the_error_function_with_its_derivatives(rng, dtype):
    def function(x):
        slope = jax.grad(jax.scipy.special.erf)
        return slope(x), jax.grad(slope)(x), jax.scipy.special.log_ndtr(x)

    check(jax.vmap(function), normal(rng, 9, dtype=dtype), ulps=300, size=1)


@pytest.mark.parametrize(
    "options",
    [
        dict(),
        dict(window_strides=(2, 1), padding=[(2, -1), (0, 3)]),
        dict(lhs_dilation=(2, 3), rhs_dilation=(1, 2)),
        dict(feature_group_count=2),
        dict(batch_group_count=2),
    ],
)
def test_convolutions(rng, options):
    defaults = dict(window_strides=(1, 1), padding=[(0, 0), (1, 1)])
    layout = "NHWC", "HWIO", "CNWH"

    def convolved(image, kernel):
        settings = defaults | options
        return lax.conv_general_dilated(
            image, kernel, dimension_numbers=layout, **settings
        )

    def function(image, kernel):
        result, pull = jax.vjp(convolved, image, kernel)
        row = image.ravel()[:9]
        return result, pull(result), jnp.convolve(row, row[:4], "same")

    features = 4 // options.get("feature_group_count", 1)
    image = normal(rng, 2, 6, 5, 4)
    kernel = normal(rng, 3, 2, features, 6)
    check(function, image, kernel, shared=[1], size=100)


@pytest.mark.slow_except("float32-0", "float64-0", "complex128-0")
@SEEDS
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_products(seed, dtype):
    rng, (b, m, n, k) = lengths(seed, 4, 12 if "complex" in dtype else 45)

    def function(x, y):
        a = x[0]
        c = y[0]
        v = y[1, :, 0]
        return (
            (a @ c, c.T @ a.T, a @ a.T, a.T @ a, a @ x[1].T, c.T @ y[1], x @ y),
            (
                a @ v,
                v @ c,
                v @ v,
                abs(a) @ v.real,
                v @ jnp.square(c),
                a[::-2] @ c[:, ::2],
            ),
            (jnp.einsum("bik,bkj->jib", x, y), jnp.einsum("bik,bk->i", x, y[..., 0])),
            (a[:, :1] @ c[:1], jnp.einsum("bik,bik->b", x, x), a[:2] @ c[:, :3]),
        )

    b = 2 + b % 2
    x = normal(rng, b, m, k, dtype=dtype)
    y = normal(rng, b, k, n, dtype=dtype)
    check(function, x, y, shared=[seed % 2], size=10)


def test_products_keep_nan_and_infinity_to_their_own_entries(rng):
    def function(a, v):
        return a @ v, a.T @ a[:, 0], a @ a.T

    a = normal(rng, 11, 13)
    a[:, 2, 9] = np.inf
    a[:, 5, 3] = np.nan
    check(function, a, normal(rng, 13), size=10)


def definite(rng, *shape, dtype):
    root = normal(rng, *shape, dtype=dtype)
    return root @ root.conj().swapaxes(-1, -2) / shape[-1] + np.eye(
        shape[-1], dtype=dtype
    )


@pytest.mark.slow_except("5-float32-0", "70-float64-1", "3-complex128-0")
@pytest.mark.parametrize(
    "order, dtype, seed",
    [(1, "float64", 0), (5, "float32", 0), (14, "float64", 1), (43, "float32", 0)]
    + [(70, "float64", 1), (101, "float64", 0), (3, "complex128", 0)],
    indirect=["seed"],
)
def test_cholesky_and_substitution(rng, order, dtype, seed):
    def function(a, b):
        solves = [
            lax.linalg.triangular_solve(
                a,
                rhs if left else rhs.mT,
                left_side=left,
                lower=lower,
                transpose_a=flip,
                conjugate_a=flip != lower,
                unit_diagonal=left == lower,
            )
            for left, lower, flip in itertools.product([False, True], repeat=3)
            for rhs in ([b, b[..., :1]] if left else [b])
        ]
        factor = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
        return solves, factor(jnp.tril(a)), factor(a.at[0, -1, -1].set(0))

    a = definite(rng, 2, order, order, dtype=dtype)
    b = normal(rng, 2, order, 19, dtype=dtype)
    check(function, a, b, shared=[0], size=10)


@pytest.mark.parametrize("order", [1, 7, 13, 37, 70])
def test_the_inverse_of_a_factor(rng, order):
    a = definite(rng, order, order, dtype="float64")
    a[1, -1, -1] = -1
    actual = run_generated(jax.vmap(as_member(inverse_factor)), np.triu(a))
    assert np.isnan(actual[1]).any()
    assert_same(actual[2:], np.linalg.inv(np.linalg.cholesky(a[2:])), size=1)


@pytest.mark.parametrize(
    "order, dtype",
    [(1, "float64"), (2, "float32"), (9, "float64"), (16, "float32"), (45, "float64")]
    + [(4, "complex64")],
)
def test_eigenvalues(rng, order, dtype):
    a = normal(rng, order, order, dtype=dtype)
    a = a + a.conj().swapaxes(1, 2)
    a[0] = 0
    a[1] = np.eye(order)
    a[2] = 1
    a[3], a[4], a[-1, -1, 0] = 1e30 * a[3], 1e-30 * a[4], np.nan

    def function(a):
        return *lax.linalg.eigh(jnp.tril(a), symmetrize_input=False), least_eigenvalue(
            a
        )

    batch = run_generated(jax.vmap(as_member(function)), a)
    alone = run_generated(as_member(function), a[5])
    assert all(np.isnan(array[-1]).all() for array in batch)
    for matrix, vectors, values, least in [
        *zip(a[:-1], *batch, strict=False),
        (a[5], *alone),
    ]:
        size = order * np.abs(matrix).max()
        assert_same(values, np.linalg.eigvalsh(matrix), size=size, ulps=10)
        assert_same(least, values[0], size=size, ulps=10)
        vectors = np.asarray(vectors)
        assert_same(matrix @ vectors, vectors * np.asarray(values), size=size, ulps=10)
        assert_same(vectors.conj().T @ vectors, np.eye(order, dtype=dtype), size=1)


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (4, 4)])
def test_other_factorisations(rng, shape):
    def function(a, z):
        spectra = [
            jnp.linalg.svd(v, compute_uv=False) for v in (a, z, a.at[0, 0].set(np.nan))
        ]
        u, s, vt = jnp.linalg.svd(z, full_matrices=False)
        factors, pivots, order = lax.linalg.lu(a)
        again = lax.linalg.lu_pivots_to_permutation(pivots, len(a))
        return (
            (spectra, u * s[None] @ vt, [abs(v) for v in jnp.linalg.svd(a)]),
            (jnp.linalg.qr(a), jnp.linalg.qr(a, "complete"), jnp.linalg.qr(a, "raw")),
            (
                factors,
                order,
                again,
                jnp.linalg.solve(a[:3, :3], a[0, :3]),
                jnp.linalg.det(z[:3, :3]),
            ),
        )

    check(
        function,
        normal(rng, *shape),
        normal(rng, *shape, dtype="complex128"),
        size=1000,
    )


@FLOATS
def test_large_algebra_goes_to_blas(rng, dtype, monkeypatch):
    monkeypatch.setattr(compiler, "LIBRARY_WORK_ALONE", 50)
    monkeypatch.setattr(compiler, "LIBRARY_WORK_IN_BATCH", 50)

    def function(a, b):
        lower = jnp.linalg.cholesky(a)
        solve = functools.partial(lax.linalg.triangular_solve, lower, lower=True)
        solves = solve(b, left_side=True), solve(b.T), solve(b.T + 1, transpose_a=True)
        return lower, solves, a @ b, b.T @ a.T, b.T @ b, b @ b.T, a[:, ::2] @ b[::2]

    check(
        function,
        definite(rng, 9, 9, dtype=dtype),
        normal(rng, 9, 5, dtype=dtype),
        size=10,
    )


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_numbers(rng, dtype):
    def function(z, w):
        x = w.real
        return (
            (
                z + w,
                z - w,
                -z,
                z * w,
                z / w,
                z / x,
                z**3,
                z**-2,
                jnp.square(z),
                jnp.log(z),
            ),
            (
                abs(z * 1e30),
                z.conj(),
                z.imag,
                lax.complex(x, z.real),
                x.astype(dtype),
                z == w,
            ),
            (
                z != z,
                jnp.where(x > 0, z, w),
                z.sum(),
                z[::-1],
                jnp.pad(z, 2),
                z[np.array([3, 0])],
            ),
            (
                z.at[1].add(w[0]),
                lax.scan(lambda a, b: (a * b, a), z[0], w),
                z.astype("complex64"),
            ),
        )

    check(
        function,
        normal(rng, 6, dtype=dtype),
        normal(rng, 6, dtype=dtype),
        size=1,
        shared=[0],
    )


def test_control_flow(rng):
    def collatz(n):
        def step(state):
            n, count = state
            return lax.cond(n % 2 == 1, lambda: 3 * n + 1, lambda: n // 2), count + 1

        return lax.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]

    def function(n, x):
        def swap(k, state):
            a, b, log = state
            return b, a[::-1] + collatz(n - k), log.at[k % 4].add(a[0])

        def stage(total, row):
            return total * 0.5 + row, (total @ row, row)

        branches = [jnp.sin, lambda v: v * n, lambda v: v[::-1]]
        return (
            (
                collatz(n),
                jax.vmap(collatz)(n + jnp.arange(3)),
                lax.switch(n % 4, branches, x),
            ),
            (
                lax.fori_loop(0, n, swap, (x[0], x[1], jnp.zeros(4))),
                lax.scan(stage, x[0], x),
            ),
            (lax.scan(stage, x[0], x, reverse=True), lax.scan(stage, x[0], x[:1])),
            lax.fori_loop(
                0, 3, lambda k, v: (v[0].at[k].set(v[0][k + 1]), v[0]), (x, x)
            ),
        )

    check(
        function, rng.integers(1, 30, MEMBERS), normal(rng, 4, 11), shared=[0], size=100
    )


def test_a_loop_may_have_both_shared_state_and_a_members_own(rng):
    def function(shared, varying):
        a, b = lax.fori_loop(
            0, 3, lambda _, v: (v[0] / 2, v[1] + v[0]), (shared, varying)
        )
        return jnp.exp(a), b

    check(function, normal(rng, 5), normal(rng, 5), shared=[0], size=1)


def test_a_scatter_leaves_the_state_that_a_loop_passes_on(rng):
    def step(k, state):
        kept, total = state
        # JAX would take a carry that is returned as it is out of the loop.
        return lax.stop_gradient(kept), total + kept.at[k].set(0).sum()

    check(lambda x: lax.fori_loop(0, 3, step, (x, x[0])), normal(rng, 4), size=10)


def test_a_search_ends_at_its_first_success(rng):
    def function(limit):
        def trial(step):
            return jnp.where(step < limit, step, 0), step * limit

        return first_success(trial, jnp.array([1.0, 0.6, 0.3, 0.1]))

    limits = np.array([2, 0.7, 0.5, 0.2, 0.05])
    for way in (
        jax.jit(jax.vmap(function)),
        functools.partial(run_generated, jax.vmap(as_member(function))),
    ):
        steps, measures = way(limits)
        np.testing.assert_array_equal(steps, [1, 0.6, 0.3, 0.1, 0])
        np.testing.assert_allclose(measures[:4], (steps * limits)[:4])
