"""From the lines of a CPLEX LP file to its words, numbers and signs."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .errors import Refusal, quote
from .numbers import refuse_comma

MINIMISE = "Minimize"
MAXIMISE = "Maximize"
ROWS = "Subject To"
BOUNDS = "Bounds"
END = "End"
MORE_ROWS = "Lazy Constraints"
DISCRETE = {"Generals": "integer", "Binaries": "binary", "Semis": "semi-continuous"}
UNSUPPORTED = {
    "special ordered sets": r"sos[12]?",
    "general constraints": r"general\s+constraints?|gen\s*cons|g\.c\.",
    "piecewise-linear functions": r"pwl(?:obj)?",
    "scenarios": r"scenario",
}
_SECTIONS = {
    **UNSUPPORTED,
    MINIMISE: r"min(?:imi[sz]e|imum)?",
    MAXIMISE: r"max(?:imi[sz]e|imum)?",
    ROWS: r"subject\s*to|such\s+that|s\.t\.?|st\.?",
    MORE_ROWS: r"lazy\s+constraints(?:\s+\d\s*$)?|user\s+cuts",
    BOUNDS: r"bounds?",
    "Generals": r"gen(?:erals?)?|integers?",
    "Binaries": r"bin(?:ary|aries)?",
    "Semis": r"semi(?:s|\s*-\s*continuous)?",
    END: r"end",
}
KEYWORD = re.compile(
    r"\s*(?:" + "|".join(f"({words})" for words in _SECTIONS.values()) + r")(?![^\s:])",
    re.I,
)
"""At the start of a line. Its groups are in the order of the sections."""

_OPERATOR = re.compile(r"\s*(?:[-+*^<>=:\]]|free\s*$)", re.I)
_OTHER_FORMAT = "this looks like lp_solve's LP format; only CPLEX's is read"
_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "\N{MINUS SIGN}": "-"})
_LETTER = r"[^-+*^<>=:\[\]\s]"
_TOKEN = re.compile(
    r"(?<!\S)(?P<label>[^\s:<>=]++)\s*+:"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:,\d+)*(?:e[-+]?\d+)?"
    rf"|inf(?:inity)?(?!{_LETTER}|\[))"
    r"|(?P<arrow><?->)"
    r"|(?P<sense>[<>]\s*=|=\s*[<>]|==|[<>=])"
    r"|(?P<sign>[-+])"
    # Gurobi and SCIP keep the brackets of a name such as x[1,2].
    rf"|(?P<name>(?!/){_LETTER}(?:{_LETTER}++|\[[^\s\[\]^*]*+\])*+)"
    r"|(?P<other>\S)",
    re.I,
)


class Token(NamedTuple):
    kind: str  # A group of the pattern above, or "section".
    text: str
    line: int


class Statement(NamedTuple):
    """A line that is not blank, without its comment and its section's keyword."""

    line: int
    section: str | None
    opens: bool
    """Whether it had that keyword."""
    text: str

    @property
    def words(self) -> list[str]:
        return [] if self.section == END else self.text.split()


class Tokens:
    """A stream, whose `next` token can be seen before it is taken.

    Each word in `whole` is one name, whatever it looks like.
    """

    def __init__(self, lines: list[str], statements: list[Statement], whole: set[str]):
        self._lines = lines
        self._source = _by_line(statements, whole, len(lines))
        self._rest: list[Token] = []  # What follows `next` on its line, last first.
        self.last = Token("", "", 1)
        self.next = self.last
        self.take()

    @property
    def text(self) -> str:
        """The line of the token that was taken last."""
        return self._lines[self.last.line - 1]

    def take(self) -> Token:
        if self.next.kind == "end":
            raise self.unexpected("more")
        if not self._rest:
            self._rest = next(self._source)
        self.last = self.next
        self.next = self._rest.pop()
        return self.last

    def accept(self, text: str) -> bool:
        """Take the next token if it is this mark."""
        if self.next.kind != "other" or self.next.text != text:
            return False
        self.take()
        return True

    def expect(self, kind: str, what: str) -> str:
        if self.next.kind != kind:
            raise self.unexpected(what)
        return self.take().text

    def only_a_number_is_left(self) -> bool:
        """Whether the next token's line has no more than a signed number."""
        kinds = [token.kind for token in (*self._rest, self.next)]
        return kinds in (["number"], ["number", "sign"])

    def unexpected(self, what: str) -> Refusal:
        kind, text, line = self.next
        if kind == "end" or (line == len(self._lines) and kind != "section"):
            return Refusal("the file ends without End, so it may be truncated", line)
        if kind == "arrow":
            return Refusal("indicator constraints (->) are not supported", line)
        cause = f"expected {what}, but found {quote(text)}"
        if text in ("*", "^"):
            cause += "; quadratic terms belong in [ ]"
        return Refusal(cause, line)


def statements(lines: list[str]) -> Iterator[Statement]:
    section = None
    for number, line in enumerate(lines, start=1):
        line = line.partition("\\")[0].strip()
        if not line:
            continue
        opens = False
        if section != END:
            if line.endswith(";") or line.startswith(("/*", "//")):
                raise Refusal(f"{quote(line)}: {_OTHER_FORMAT}", number)
            match = KEYWORD.match(line)
            header = _header(match, section) if match else None
            if match and header:
                section = header
                opens = True
                line = line[match.end() :].lstrip(": \t")
                if line.lower().startswith("multi-objectives"):
                    raise Refusal("several objectives are not supported", number)
        yield Statement(number, section, opens, line)


def pieces(text: str) -> Iterator[tuple[str, str]]:
    """The kind and the text of each token, if all is read as arithmetic."""
    for match in _TOKEN.finditer(text if text.isascii() else text.translate(_SIGNS)):
        kind = str(match.lastgroup)
        yield kind, match[kind]


def _pieces_around(words: list[str], whole: set[str]) -> Iterator[tuple[str, str]]:
    def is_whole(word: str) -> bool:
        return word in whole or word.removesuffix("^2") in whole

    for is_kept, run in itertools.groupby(words, is_whole):
        if not is_kept:
            yield from pieces(" ".join(run))
            continue
        for word in run:
            if word not in whole:
                yield from (("name", word[:-2]), *pieces("^2"))
            else:
                yield ("label", word[:-1]) if word.endswith(":") else ("name", word)


def _by_line(
    statements: list[Statement], whole: set[str], last: int
) -> Iterator[list[Token]]:
    """The tokens of each statement, last first."""
    for statement in statements:
        number, section, opens, line = statement
        tokens = [Token("section", str(section), number)] if opens else []
        if section == END:
            parts = [] if opens else [("other", line)]
        elif whole:
            parts = _pieces_around(statement.words, whole)
        else:
            parts = pieces(line)
        for kind, text in parts:
            if kind == "number" and "," in text:
                refuse_comma(text, number)
            tokens.append(Token(kind, text, number))
        yield tokens[::-1]
    yield [Token("end", "", last)]


def _header(match: re.Match[str], current: str | None) -> str | None:
    """The section that a keyword opens, unless it is the name of a row or a variable."""
    section = list(_SECTIONS)[(match.lastindex or 1) - 1]
    rest = match.string[match.end() :]
    if section in (MINIMISE, MAXIMISE):
        return section if current is None else None
    if section == ROWS:
        if current not in (None, MINIMISE, MAXIMISE):
            return None
        if rest.lstrip()[:1] in ("+", "-"):
            return section
    if rest.strip() == ":":
        return section if section in (ROWS, BOUNDS) else None
    if section == END and rest.strip():
        return None
    return None if _OPERATOR.match(rest) else section
