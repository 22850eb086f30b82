"""What goes wrong with files."""

import os
from collections import Counter
from collections.abc import Iterator


class _Finding(Exception):
    """The message is one line: the file, the line number if there is one, the cause."""

    def __init__(self, path: str | os.PathLike[str], line: int | None, cause: str):
        super().__init__(path, line, cause)
        self.path = os.fspath(path)
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        message = f"{place}: {self.cause}"
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)


class FormatError(_Finding, ValueError):
    """A file that cannot be read, or a problem that a format cannot hold.

    The message is one line: the file, the line number where there is one, the cause.
    """


class FormatWarning(_Finding, UserWarning):
    """Part of a file was left out, or read in one of several ways that programs have."""


class Refusal(Exception):
    """The cause of a `FormatError`, raised by code that does not know the path."""

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.cause = cause
        self.line = line


class WarningLog:
    """The causes of `FormatWarning`s: the first of each kind, and how many followed."""

    def __init__(self):
        self._first: dict[str, tuple[int, str]] = {}
        self._counts: Counter[str] = Counter()

    def add(self, line: int, template: str, *names: str) -> None:
        """The `names` fill the template's `{}`, in quotes."""
        if template not in self._first:
            self._first[template] = line, template.format(*map(quote, names))
        self._counts[template] += 1

    def __iter__(self) -> Iterator[tuple[int, str]]:
        for template, (line, cause) in self._first.items():
            more = self._counts[template] - 1
            yield line, f"{cause} ({more:,} more like it)" if more else cause


def quote(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def refuse_unrelaxed(things: str, names: list[str], line: int) -> Refusal:
    """The refusal of what `relax` would leave out."""
    shown = ", ".join(quote(name) for name in names[:5])
    if len(names) > 5:
        shown += f" and {len(names) - 5} more"
    advice = "pass --relax (relax=True) for the continuous relaxation"
    return Refusal(f"{things} are not supported: {shown}; {advice}", line)
