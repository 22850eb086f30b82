import pytest


@pytest.fixture(autouse=True)
def _verify_graphs(monkeypatch):
    """The generator checks its graph after each pass."""
    monkeypatch.setenv("GORDAX_VERIFY", "1")
