"""The benchmark's application families, in small batches, against their references."""

import jax
import pytest

import gordax as gx

# At the end of the path, so that the installed gordax still comes first.
from bench.applications.catalogue import FAMILIES
from bench.applications.reference import reference
from bench.applications.score import PROMISES, score
from bench.applications.solvers import run_gordax

pytestmark = pytest.mark.single

CASES = [
    ("safety-quadratic", False),
    ("safety-linear", True),
    ("mpc", False),
    ("portfolio", False),
    ("condensed", False),
    ("cart-pole", False),
    ("transport", True),
    ("contact", False),
]


@pytest.mark.slow_except("mpc-False")
@pytest.mark.parametrize(("name", "smooth"), CASES)
def test_every_member_is_optimal_with_the_right_gradient(name, smooth):
    check(name, smooth)


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="it needs float32 data")
@pytest.mark.parametrize(("name", "smooth"), CASES[:4] + CASES[-2:])
def test_likewise_in_float32_arithmetic(name, smooth):
    check(name, smooth, "float32")


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="accelerators get float32 data")
@pytest.mark.parametrize(
    ("name", "smooth", "precision"),
    [(*CASES[0], "float64"), (*CASES[-2], "float32"), (*CASES[-1], "float32")],
)
def test_likewise_in_lock_step_as_on_an_accelerator(
    name, smooth, precision, monkeypatch
):
    monkeypatch.setenv("GORDAX_FUSE", "0")
    jax.clear_caches()
    check(name, smooth, precision)
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "smooth"), [("svm", False), ("assignment", True), ("battery", False)]
)
def test_likewise_on_the_sparse_factorisation(name, smooth):
    check(name, smooth, solver=gx.PredictorCorrector(linear_solver=gx.SupernodalLDL()))


def check(name, smooth, precision="float64", **options):
    family = FAMILIES[name](40, seed=1)
    dtype = "float64" if jax.config.jax_enable_x64 else "float32"
    gap = family.gap if smooth else None
    promise = PROMISES[dtype, precision]
    run = run_gordax(family, dtype, gap, precision=precision, **options)
    marks = score(family, reference(family, gap), run, promise)
    assert marks.optimal.all() and not marks.wrong.any() and not marks.nan.any()
    assert marks.error[~marks.kink].max() < (1e-6 if dtype == "float64" else 1e-2)
