import os

from ..problem import Problem
from . import mps_read, text
from .errors import FormatError, Refusal


def read(path: str | os.PathLike[str], *, relax: bool = False) -> Problem:
    """Read a problem from an MPS or QPS file, compressed or not."""
    try:
        return mps_read.read(text.read_lines(path), relax).to_problem()
    except Refusal as refusal:
        raise FormatError(path, refusal.line, refusal.cause) from None
