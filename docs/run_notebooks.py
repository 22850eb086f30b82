"""Run notebooks and save their outputs: `python docs/run_notebooks.py NOTEBOOK...`."""

import argparse
import base64
import io
import re
import tempfile
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode
from PIL import Image

_PROGRESS_BAR = re.compile(r"\s*\d+%\|.*\]\s*")
_COLOURS = 64


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        client = nbclient.NotebookClient(
            notebook,
            timeout=900,
            resources=resources,
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [_smaller(v) for v in cell.outputs if not _is_progress(v)]
    nbformat.write(notebook, path)


def _is_progress(output: NotebookNode) -> bool:
    if output.get("name") != "stderr":
        return False
    lines = filter(str.strip, output.text.splitlines())
    return all(_PROGRESS_BAR.fullmatch(line) for line in lines)


def _smaller(output: NotebookNode) -> NotebookNode:
    """With any picture in a small palette."""
    if "image/png" in output.get("data", {}):
        picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
        file = io.BytesIO()
        palette = picture.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
        palette.save(file, "png", optimize=True)
        output.data["image/png"] = base64.b64encode(file.getvalue()).decode()
    return output


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    for path in parser.parse_args().notebooks:
        run(path)
