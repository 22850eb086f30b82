"""Every code sample of the README and the manual runs, and every link leads somewhere."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def needs_flax(sample):
    return "from flax" in sample


def skip_if_flax_is_behind_jax():
    try:
        importlib.import_module("flax.nnx")
    except (ImportError, AttributeError) as error:
        pytest.skip(f"The other samples ran, but Flax does not import: {error}")


@pytest.mark.slow_except("README.md")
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


def anchors(page):
    """The names by which a link can lead to a heading, as GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CHANGELOG.md"],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\(([\w./-]+\.md)?#([\w-]+)\)", page.read_text("utf-8"))
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links
        if anchor not in anchors(page.parent / file if file else page)
    ]
    assert broken == []
