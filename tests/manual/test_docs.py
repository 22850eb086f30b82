"""Every code sample of the README and the manual runs, and every link leads somewhere."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def needs_flax(sample):
    return "from flax" in sample


def skip_if_flax_is_behind_jax():
    try:
        importlib.import_module("flax.nnx")
    except (ImportError, AttributeError) as error:
        pytest.skip(f"The other samples ran, but Flax does not import: {error}")


@pytest.mark.single
@pytest.mark.parametrize(
    "page", list(filter(samples, PAGES)), ids=lambda page: page.name
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for sample in sorted(samples(page), key=needs_flax):
        if needs_flax(sample):
            skip_if_flax_is_behind_jax()
        exec(compile(sample, str(page), "exec"), names)


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(
            r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text("utf-8")
        )
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []
