"""Which words of an LP file, such as `A-B` and `2020_buy`, are names and not arithmetic.

CPLEX's format forbids such names. Gurobi, PuLP 4 and SCIP write them all the same, and
put spaces between terms. People leave spaces out, as in `3x` and `x+y<=4`.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from .errors import WarningLog
from .lp_tokens import BOUNDS, DISCRETE, MAXIMISE, MINIMISE, Statement, pieces

GUROBI = re.compile(r"^\s*\\\s*LP format \S+ for model browsing", re.M)
"""A comment at the top of each file that Gurobi writes."""

_OTHER_WRITERS = re.compile(
    r"\\ SCIP STATISTICS|\\\* \S* \*\\\s+M(?:in|ax)imize\s*\n\S+:\s"  # Or PuLP.
)
_HEAD_LINES = 20

# A word's shape has a letter for each of its pieces.
_CODE = dict(number="9", name="x", sign="-", arrow="-", sense="=", label=":", other="*")
_SYNTAX = re.compile(r".|-9|\*+9?")
_NAME_LIKE = re.compile(r"[9x][-9x]*[9x]")
_LIMIT = re.compile(r".*=-?9?|-?9?=.*")
_FOLLOWER = re.compile(r"[-+](?:\d\S*)?|[<>]?=|free")
_COEFFICIENT = re.compile(r"(?:^|[-+])[\d.]+[^\W\d_]")

_AS_NAME = (
    "{} is read as one name; for arithmetic, put spaces around its signs and after "
    "its coefficient"
)
_AS_ARITHMETIC = (
    "{} is read as arithmetic, which spaces between its parts would confirm; for one "
    "name, give it a line under Bounds, such as NAME >= 0"
)


class _Word:
    """Text without spaces, which arithmetic would split."""

    def __init__(self, text: str, shape: str, variables: set[str], count: int):
        self.text = text
        self.shape = shape
        self.variables = variables
        self.count = count
        self.line = 0
        self.is_name_like = bool(_NAME_LIKE.fullmatch(shape))
        self.has_coefficient = bool(_COEFFICIENT.search(text))
        self.is_name = False  # Whether it stands somewhere that arithmetic cannot.
        self.is_term = False  # Whether it stands as a term does, such as before a sign.

    @property
    def is_limit(self) -> bool:
        return bool(_LIMIT.fullmatch(self.shape)) and not self.is_term

    def is_made_of(self, variables: set[str]) -> bool:
        return bool(self.variables) and self.variables <= variables


def head(lines: list[str]) -> str:
    """The top of a file, where its writer signs."""
    return "\n".join(itertools.islice(filter(str.strip, lines), _HEAD_LINES))


def whole_words(
    statements: list[Statement], top: str, warning_log: WarningLog
) -> set[str]:
    """The words to keep in one piece. Those that could go either way get warnings."""
    counts = Counter(word for statement in statements for word in statement.words)
    if "[" in counts:  # So `x^2` is a square.
        counts = Counter(word.removesuffix("^2") for word in counts.elements())
    words = _splittable(counts)
    if not words:
        return set()
    _look_around(statements, words)
    is_signed = GUROBI.search(top) or _OTHER_WRITERS.search(top)
    judge = _from_a_program if is_signed else _from_anyone
    whole = set()
    for word, is_name, is_sure in judge(list(words.values()), counts.keys() - words):
        if is_name:
            whole.add(word.text)
        if not is_sure:
            warning_log.add(
                word.line, _AS_NAME if is_name else _AS_ARITHMETIC, word.text
            )
    return whole


def _splittable(counts: Counter[str]) -> dict[str, _Word]:
    """The words that arithmetic would take apart."""
    words = {}
    for text, count in counts.items():
        parts = list(pieces(text))
        shape = _shape(parts) or "x"
        if not _SYNTAX.fullmatch(shape):
            variables = {part for kind, part in parts if kind == "name"}
            words[text] = _Word(text, shape, variables, count)
    return words


def _shape(parts: Iterable[tuple[str, str]]) -> str:
    return "".join(_CODE[kind] for kind, _ in parts)


def _look_around(statements: list[Statement], words: dict[str, _Word]) -> None:
    for section, run in itertools.groupby(
        statements, lambda statement: statement.section
    ):
        placed = [
            (text, statement.line) for statement in run for text in statement.words
        ]
        for k, (text, line) in enumerate(placed):
            word = words.get(text) or words.get(text.removesuffix("^2"))
            if word is None:
                continue
            before = placed[k - 1][0] if k and placed[k - 1][1] == line else ""
            after = placed[k + 1][0] if k + 1 < len(placed) else ""
            word.line = word.line or line
            word.is_term |= section in (MINIMISE, MAXIMISE) and "=" in word.shape
            word.is_term |= bool(_FOLLOWER.fullmatch(after))
            word.is_name |= word.is_name_like and (
                section in (BOUNDS, *DISCRETE)
                or (word.shape[0] == "9" and _shape(pieces(before)) in ("9", "-9"))
            )


_Verdicts = Iterator[tuple[_Word, bool, bool]]
"""For each word, whether it is a name, and whether that is beyond doubt."""


def _from_a_program(words: list[_Word], plain: set[str]) -> _Verdicts:
    """Each word is a name, unless someone has since typed it from the variables."""
    plain = plain.union(*(word.variables for word in words if word.is_limit))

    def is_typed(word: _Word) -> bool:
        if word.is_name or word.text.endswith(":"):
            return False
        is_arithmetic = (
            word.shape[0] not in "9x"
            or (word.shape[-1] == "-" and not word.is_term)
            or (word.shape[0] == "9" and word.count == 1)
            or word.shape.startswith("9=")
        )
        return word.is_limit or (is_arithmetic and word.is_made_of(plain))

    is_edited = any(map(is_typed, words))
    for word in words:
        if is_typed(word):
            yield word, False, "=" in word.shape
        elif word.is_made_of(plain) and not word.text.endswith(":"):
            yield word, word.is_name or not is_edited, word.is_name
        else:
            yield word, True, True


def _from_anyone(words: list[_Word], plain: set[str]) -> _Verdicts:
    """Each word is arithmetic, unless the file's spacing is that of a program."""

    def is_typed(word: _Word) -> bool:
        is_plausible = word.count == 1 or word.is_made_of(plain)
        return not word.is_name_like or (word.has_coefficient and is_plausible)

    def may_be_typed(word: _Word) -> bool:
        return word.has_coefficient or "+" in word.text or word.is_made_of(plain)

    typed = [word for word in words if not word.is_name and is_typed(word)]
    spaces_signs = bool(plain & {"+", "-"}) and not any(map(may_be_typed, words))
    is_spaced = not typed and (spaces_signs or any(word.is_name for word in words))
    plain = plain.union(*(word.variables for word in typed))
    for word in words:
        if word.is_name:
            yield word, True, not word.is_made_of(plain)
        elif word.is_name_like:
            is_usual = word.has_coefficient or word.is_made_of(plain)
            is_name = is_spaced and not word.is_made_of(plain)
            yield word, is_name, bool(typed) and is_usual
