"""Reading and writing problems, in the format that a file's name says."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ..model.problem import Problem
from . import cbf_read, cbf_write, lp_read, lp_write, mps_read, mps_write, sdpa
from .atomic import replace_file
from .code_pages import first_guessed_line, read_with_guess
from .errors import FormatError, FormatWarning, Refusal, quote
from .limits import TooLarge
from .model import Model
from .packing import PACKERS, read_bytes
from .text import detected_encoding, lines_of

_LP_START = re.compile(r"\\|M(IN|AX)(IMI[SZ]E|IMUM)?\b")


class _Format(NamedTuple):
    read: Callable[[list[str], bool], Model]
    write: Callable[[Model], list[str]]
    comments: tuple[bytes, ...]
    """What a line that is a comment may start with."""


_MPS = _Format(mps_read.read, mps_write.write, (b"*",))
_SDPA = _Format(sdpa.read, sdpa.write, (b"*", b'"'))
_CBF = _Format(cbf_read.read, cbf_write.write, (b"#",))
_LP = _Format(lp_read.read, lp_write.write, (b"\\",))
FORMATS = {
    ".mps": _MPS,
    ".qps": _MPS,
    ".lp": _LP,
    ".dat-s": _SDPA,
    ".sdpa": _SDPA,
    ".cbf": _CBF,
}


def read(
    path: str | os.PathLike[str], *, relax: bool = False, encoding: str | None = None
) -> Problem:
    """Read a problem from an MPS, QPS, LP, SDPA or CBF file, compressed or not.

    Its solution's `objective` is the file's own optimum, with its constant and sense.
    Any part that is dropped, or that other programs read differently, gets a
    `gordax.io.FormatWarning`.

    Args:
        path: The file. Its extension tells the format, or else its first line does.
        relax: Whether to drop integrality and rank-one conditions. If not, a file that has
            them is refused.
        encoding: Python's name for the file's encoding, such as `"cp932"`. By default it
            is detected, and a file whose numbers would depend on a guess is refused.

    Raises:
        FormatError: The file is malformed, too large, or not of a supported kind.
        OSError: The file cannot be opened.
    """
    try:
        # A sum that overflows is refused at the end, as an infinite entry.
        with np.errstate(over="ignore", invalid="ignore"):
            model = _read_model(path, relax, encoding)
            problem = model.to_problem()
    except Refusal as refusal:
        raise FormatError(path, refusal.line, refusal.cause) from None
    for line, cause in sorted(model.warning_log):
        warnings.warn(FormatWarning(path, line, cause), stacklevel=2)
    return problem


def _read_model(
    path: str | os.PathLike[str], relax: bool, encoding: str | None
) -> Model:
    data = read_bytes(path)
    is_guess = False
    if not encoding:
        encoding = detected_encoding(data)
        is_guess = not encoding.startswith("utf")
    lines = lines_of(data, encoding)
    format = FORMATS.get(extensions(path)[0]) or _recognise(lines)
    line = first_guessed_line(data, format.comments) if is_guess else None
    if line is None:
        del data  # A large file would be held twice while it is parsed.
        return format.read(lines, relax)
    return read_with_guess(lambda text: format.read(text, relax), data, encoding, line)


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem so that `read` gives it back. A failure leaves `path` as it was.

    Args:
        problem: One problem, outside `jit`.
        path: The file. It ends in `.mps`, `.qps`, `.lp`, `.dat-s` or `.cbf`, and
            then in `.gz`, `.bz2` or `.xz` to compress it.

    Raises:
        FormatError: The format is unknown, or cannot hold this problem.
        OSError: The file cannot be written.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is {type(problem).__name__}.")
    extension = extensions(path)[0]
    try:
        if extension not in FORMATS:
            known = ", ".join(FORMATS)
            raise Refusal(f"the extension {quote(extension)} is not one of {known}")
        lines = FORMATS[extension].write(Model.of(problem))
    except Refusal as refusal:
        raise FormatError(path, None, refusal.cause) from None
    write_text(path, "\n".join([*lines, ""]))


def write_text(path: str | os.PathLike[str], content: str) -> None:
    """Replace a file in one step, compressed as its name says."""
    data = content.encode(errors="backslashreplace")
    packing = extensions(path)[1]
    replace_file(path, PACKERS[packing](data) if packing else data)


def may_hold_problem(path: str | os.PathLike[str], unless_starts: str) -> bool:
    """Whether a file begins like a problem, or is too large to tell."""
    try:
        data = read_bytes(path)
        lines = lines_of(data, detected_encoding(data))
        _recognise(lines)
    except Refusal as refusal:
        return isinstance(refusal, TooLarge)
    return not lines[0].startswith(unless_starts)


def extensions(path: str | os.PathLike[str]) -> tuple[str, str]:
    """The extension of the format, and that of the compression."""
    name = PurePath(os.fspath(path).lower())
    if name.suffix in PACKERS:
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
        if _LP_START.match(words[0]):
            return _LP
        if words[0].partition("=")[0].isdigit():
            return _SDPA
        cause = "this is no MPS, QPS, SDPA or CBF file, nor an LP file"
        raise Refusal(f"{cause}: it starts with {quote(line)}", number)
    raise Refusal("the file holds nothing but comments", len(lines))
