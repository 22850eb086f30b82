"""Strict JAX settings, and XLA set for short compilations rather than speed.

That does not touch the CPU back end's own code, which is the same as any user's.

With `GORDAX_TEST_SINGLE=1`, JAX and XLA are left as users have them: float32, and every
optimisation. `.ci/run` runs the tests marked `single` again in that way.
"""

import gc
import os
from importlib.metadata import version

SINGLE = os.environ.get("GORDAX_TEST_SINGLE") == "1"

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "XLA_FLAGS" not in os.environ and not SINGLE:
    flags = ["--xla_backend_optimization_level=0"]
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", not SINGLE)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing is half of the suite's time. These two shorten it, and change no program.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(100_000, 50, 100)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """`slow_except(*ids)` marks each case of a test as slow, but those with these ids."""
    collected = yield
    cases = collected if isinstance(collected, list) else []
    if cases and (marker := cases[0].get_closest_marker("slow_except")):
        ids = [case.callspec.id for case in cases]
        assert set(marker.args) <= set(ids), f"{marker.args} are not all among {ids}."
        for case in cases:
            if case.callspec.id not in marker.args:
                case.add_marker(pytest.mark.slow)
    return collected


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each executable holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
