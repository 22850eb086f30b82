"""Reading and writing problems, in the format that a file's name says."""

import os
from collections.abc import Callable
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ..problem import Problem
from . import atomic, cbf_read, cbf_write, mps_read, mps_write, sdpa, text
from .errors import FormatError, Refusal, quote
from .model import Model


class _Format(NamedTuple):
    read: Callable[[list[str], bool], Model]
    write: Callable[[Model], list[str]]


_MPS = _Format(mps_read.read, mps_write.write)
_SDPA = _Format(sdpa.read, sdpa.write)
_CBF = _Format(cbf_read.read, cbf_write.write)
_FORMATS = {".mps": _MPS, ".qps": _MPS, ".dat-s": _SDPA, ".sdpa": _SDPA, ".cbf": _CBF}


def read(path: str | os.PathLike[str], *, relax: bool = False) -> Problem:
    """Read a problem from an MPS, QPS, SDPA or CBF file, compressed or not.

    Its solution's `objective` is the file's own optimum, with its constant and sense.

    Args:
        path: The file. Its extension tells the format, or else its first line does.
        relax: Whether to treat integer variables as continuous, or refuse them.

    Raises:
        FormatError: The file is malformed, too large, or not of a supported kind.
        OSError: The file cannot be opened.
    """
    try:
        lines = text.read_lines(path)
        format = _FORMATS.get(_extensions(path)[0]) or _recognise(lines)
        # A sum that overflows is refused at the end, as an infinite entry.
        with np.errstate(over="ignore", invalid="ignore"):
            return format.read(lines, relax).to_problem()
    except Refusal as refusal:
        raise FormatError(path, refusal.line, refusal.cause) from None


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem so that `read` gives it back. A failure leaves `path` as it was.

    Args:
        problem: One problem, outside `jit`.
        path: The file. It ends in `.mps`, `.qps`, `.dat-s` or `.cbf`, and then in
            `.gz`, `.bz2` or `.xz` to compress it.

    Raises:
        FormatError: The format is unknown, or cannot hold this problem.
        OSError: The file cannot be written.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is {type(problem).__name__}.")
    extension, packing = _extensions(path)
    try:
        if extension not in _FORMATS:
            known = ", ".join(_FORMATS)
            raise Refusal(f"the extension {quote(extension)} is not one of {known}")
        lines = _FORMATS[extension].write(Model.of(problem))
    except Refusal as refusal:
        raise FormatError(path, None, refusal.cause) from None
    data = "\n".join([*lines, ""]).encode()
    atomic.replace_file(path, text.PACKERS[packing](data) if packing else data)


def _extensions(path: str | os.PathLike[str]) -> tuple[str, str]:
    """The extension of the format, and that of the compression."""
    name = PurePath(os.fspath(path).lower())
    if name.suffix in text.PACKERS:
        return PurePath(name.stem).suffix, name.suffix
    return name.suffix, ""


def _recognise(lines: list[str]) -> _Format:
    for number, line in enumerate(lines, start=1):
        words = line.upper().split()
        if not words or words[0][0] in '*#"':
            continue
        if words[0] == "VER":
            return _CBF
        if words[0] in ("NAME", "ROWS", "OBJSENSE", "OBJNAME"):
            return _MPS
        if words[0].partition("=")[0].isdigit():
            return _SDPA
        cause = f"this is no MPS, QPS, SDPA or CBF file: it starts with {quote(line)}"
        raise Refusal(cause, number)
    raise Refusal("the file holds nothing but comments", len(lines))
