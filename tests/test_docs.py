"""Every code sample of the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.single
@pytest.mark.parametrize(
    "page", list(filter(samples, PAGES)), ids=lambda page: page.name
)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for sample in samples(page):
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
