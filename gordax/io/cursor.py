"""Reading formats that are counts followed by tables of numbers."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from ..shapes import Indices
from . import limits
from .errors import Refusal, WarningLog, quote
from .model import Vector, first_repeated
from .numbers import integer, number, refuse_comma


@dataclasses.dataclass
class Table:
    """Rows of numbers, and the line that each came from."""

    data: Float[np.ndarray, "rows width"]
    lines: list[int]

    @property
    def values(self) -> Vector:
        return self.data[:, -1]

    def indices(
        self, column: int, what: str, count: int | Indices, first: int = 0
    ) -> Indices:
        """A column that numbers `count` things from `first`, renumbered from 0."""
        numbers = self.data[:, column] - first
        wrong = (numbers < 0) | (numbers >= count) | (numbers != np.floor(numbers))
        if wrong.any():
            row = int(wrong.argmax())
            size = int(np.broadcast_to(count, wrong.shape)[row])
            known = f"{first} to {first + size - 1}" if size else "none"
            cause = f"unknown {what} {numbers[row] + first:.15g}"
            raise Refusal(f"{cause}: the file declares {known}", self.lines[row])
        return numbers.astype(int)

    def refuse(self, wrong: Bool[np.ndarray, " rows"], cause: str) -> None:
        if wrong.any():
            raise Refusal(cause, self.lines[int(wrong.argmax())])

    def refuse_mirrored(self, i: Indices, j: Indices, *matrix: Indices) -> None:
        """Refuse an entry `(i, j)` whose symmetric matrix has already had `(j, i)`.

        Programs disagree on whether such a pair counts once or twice.
        """
        if (i < j).any() and (i > j).any():
            keys = np.stack([np.minimum(i, j), np.maximum(i, j), *matrix])
            order = np.lexsort(keys)
            same = (np.diff(keys[:, order]) == 0).all(axis=0)
            clashes = order[1:][same & np.diff((i < j)[order])]
            if clashes.size:
                cause = "this entry's mirror image is given too; list one triangle only"
                raise Refusal(cause, self.lines[clashes.min()])

    def warn_of_repeated(
        self, warning_log: WarningLog, rows: Indices, columns: Indices
    ) -> None:
        """Programs disagree on whether entries at one place add up, or the last counts."""
        row = first_repeated(self.values, rows, columns)
        if row is not None:
            cause = "this entry is given twice; the values are added"
            warning_log.add(self.lines[row], cause)


class Cursor:
    """A place in the lines of a file, which passes over blanks and comments."""

    def __init__(self, lines: list[str], comments: str, separators: str = ""):
        self._lines = lines
        self._next = 0
        self._comment = re.compile(f"[{re.escape(comments)}].*")
        self._separators = str.maketrans(separators, " " * len(separators))
        # The empty string is in every string, so blank lines go too.
        self._numbers = [
            k for k, line in enumerate(lines, 1) if line.lstrip()[:1] not in comments
        ]
        self.line = 1

    @property
    def remaining(self) -> int:
        return len(self._numbers) - self._next

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        """Give the current line to any refusal that has none."""
        try:
            yield
        except Refusal as refusal:
            raise Refusal(refusal.cause, refusal.line or self.line) from None

    def fields(self, what: str, count: int | None = None) -> list[str]:
        """The fields of the next line, which should hold `what`."""
        if not self.remaining:
            cause = f"the file ends before {what}, so it may be truncated"
            raise Refusal(cause, len(self._lines))
        self.line = self._numbers[self._next]
        self._next += 1
        text = self._comment.sub("", self._lines[self.line - 1])
        fields = text.translate(self._separators).split()
        if count is not None and len(fields) != count:
            raise self.unexpected(what)
        return fields

    def unexpected(self, what: str) -> Refusal:
        """The refusal of the current line, which does not hold `what`."""
        text = self._lines[self.line - 1]
        for word in text.split():
            refuse_comma(word.strip("{}(),"))
        hint = "" if self.remaining else "; the file may be truncated"
        return Refusal(f"expected {what}, but found {quote(text)}{hint}")

    def sizes(self, *things: str) -> list[int]:
        """The next line, which declares how many there are of each thing."""
        fields = self.fields("the number of " + " and of ".join(things), len(things))
        return [size(*pair) for pair in zip(fields, things, strict=True)]

    def table(self, count: int, width: int, what: str) -> Table:
        """The next `count` lines, each with `width` numbers."""
        numbers = self._numbers[self._next : self._next + count]
        # NumPy reads a clean table many times faster. The loop below reads what
        # NumPy cannot, or else finds the line at fault.
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            lines = [self._lines[k - 1] for k in numbers]
            data = np.loadtxt(lines, comments=None, ndmin=2)
            if data.shape == (count, width) and np.isfinite(data).all():
                self._next = self._next + count
                self.line = numbers[-1]
                return Table(data, numbers)
        rows = (self.fields(what, width) for _ in range(count))
        flat = np.fromiter((number(field) for row in rows for field in row), float)
        return Table(flat.reshape(count, width), numbers)


def size(token: str, things: str) -> int:
    """A declared number of things."""
    value = integer(token)
    if value < 0:
        raise Refusal(f"the number of {things} cannot be {value}")
    return limits.check_size(value, things)
