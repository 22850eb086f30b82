"""The API reference is complete, and matches the docstrings."""

import runpy
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def builder():
    return runpy.run_path(str(Path(__file__).parents[2] / "docs" / "build_api.py"))


def test_every_public_name_has_its_own_docstring(builder):
    names = builder["public"]()
    assert {"gx.solve", "gx.PSD", "gx.nn.Projection", "gx.plot.convergence"} <= set(
        names
    )
    assert [
        name for name, value in names.items() if not builder["docstring"](value)
    ] == []


def test_the_page_is_up_to_date(builder):
    current = builder["PAGE"].read_text(encoding="utf-8") == builder["page"]()
    assert current, "Run python docs/build_api.py."
