"""The files that a solve leaves: checked before it starts, and written whole."""

import errno
import importlib.util
import io
import os
from pathlib import Path

import gordax as gx

from ..io import files
from ..io.atomic import replace_file
from . import report
from .result import Result

_WRITERS = {".json": report.as_json, ".csv": report.as_csv}
_PICTURES = (".png", ".svg", ".pdf")
# Extensions that promise something other than text.
_BINARY = {
    ".zip",
    ".zst",
    ".7z",
    ".lz4",
    ".lzma",
    ".tar",
    ".tgz",
    ".xls",
    ".xlsx",
    ".ods",
    ".npy",
    ".npz",
    ".mat",
    ".pkl",
    ".h5",
    ".parquet",
    *_PICTURES,
}


def check(problem: str, output: str | None, plot: str | None) -> None:
    """Refuse now what would otherwise fail, or do harm, after a long solve."""
    taken = {os.path.realpath(problem): "the problem"}
    for option, name in (("--output", output), ("--plot", plot)):
        if name is None:
            continue
        path = os.path.realpath(name)
        if path in taken:
            raise ValueError(f"{option} {name} would overwrite {taken[path]}")
        taken[path] = "the solution"
        code = _obstacle(name)
        if code is not None:
            raise OSError(code, os.strerror(code), name)
        if _is_problem(name):
            raise ValueError(f"{option} {name} would overwrite what may be a problem")
    if output is not None:
        extension = files.extensions(output)[0]
        if extension in files.FORMATS or extension in _BINARY:
            raise ValueError(
                f"--output {output}: a solution is no {extension} file; "
                "use .sol, .json or .csv, and add .gz, .bz2 or .xz to compress it"
            )
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}")
    if plot is not None and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib: pip install matplotlib")


def write_solution(result: Result, name: str) -> None:
    writer = _WRITERS.get(files.extensions(name)[0], report.as_values)
    files.write_text(name, writer(result))


def write_plot(solution: gx.Solution, name: str) -> None:
    from matplotlib.figure import Figure

    from ..plot import convergence

    figure = Figure(layout="constrained")
    picture = io.BytesIO()
    convergence(solution, ax=figure.add_subplot())
    figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=150)
    replace_file(name, picture.getvalue())


def _is_problem(name: str) -> bool:
    """Whether a file exists, and has the extension or the content of a problem."""
    if not os.path.isfile(name):
        return False
    if files.extensions(os.path.realpath(name))[0] in files.FORMATS:
        return True
    # A solution's first variable may be called NAME, or 1.
    return files.may_hold_problem(name, unless_starts="# status ")


def _obstacle(name: str) -> int | None:
    """The error that writing to `name` would meet."""
    folder = os.path.dirname(os.path.realpath(name))
    if os.path.isdir(name or ".") or name.endswith(os.sep):
        return errno.EISDIR
    needed = [name] if os.path.exists(name) else []
    if os.path.isfile(name) or not needed:
        if not os.path.isdir(folder):
            return errno.ENOENT
        needed.append(folder)
    return None if all(os.access(path, os.W_OK) for path in needed) else errno.EACCES
