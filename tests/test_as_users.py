"""The tests marked `single`, again in float32 and with XLA's optimiser on."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__)
MARKED = [
    str(path.relative_to(HERE.parent))
    for path in sorted(HERE.parent.rglob("test_*.py"))
    if path != HERE and "mark.single" in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MARKED)
def test_in_float32_at_default_settings(name):
    ours = ("XLA_FLAGS", "JAX_ENABLE_X64", "PYTEST_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", "single", HERE.parent / name],
        env=environment | dict(GORDAX_TEST_SINGLE="1"),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
