"""What goes wrong with files."""

import os


class FormatError(ValueError):
    """A file that cannot be read, or a problem that a format cannot hold.

    The message is one line: the file, the line number where there is one, the cause.
    """

    def __init__(self, path: str | os.PathLike[str], line: int | None, cause: str):
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = os.fspath(path), line, cause

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        message = f"{place}: {self.cause}"
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)


class Refusal(Exception):
    """The cause of a `FormatError`, raised by code that does not know the path."""

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.cause, self.line = cause, line


def quote(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def refuse_integers(names: list[str], line: int, kind: str = "integer") -> Refusal:
    shown = ", ".join(quote(name) for name in names[:5])
    if len(names) > 5:
        shown += f" and {len(names) - 5} more"
    return Refusal(
        f"{kind} variables are not supported: {shown}; "
        "pass --relax (relax=True) for the continuous relaxation",
        line,
    )
