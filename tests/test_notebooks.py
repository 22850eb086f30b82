"""Every notebook runs from top to bottom. Each asserts its own claims."""

import subprocess
from importlib import metadata
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, timeout=900, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert path.stat().st_size < 200_000


@each_notebook
def test_first_cell_installs_from_the_source_and_keeps_jax(path, monkeypatch):
    cells = nbformat.read(path, as_version=4).cells
    source = next(cell.source for cell in cells if cell.cell_type == "code")
    others, commands = [metadata.distribution(name) for name in ("jax", "jaxlib")], []
    monkeypatch.setattr(metadata, "distributions", lambda: others)
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    with pytest.raises(RuntimeError, match="SOURCE"):
        exec(source, {})
    exec(source.replace('SOURCE = ""', 'SOURCE = "/my/gordax"'), {})
    (command,) = commands
    assert {"/my/gordax", *(f"{d.name}=={d.version}" for d in others)} <= set(command)
