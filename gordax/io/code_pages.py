"""Reading a file whose code page is a guess, so that the guess changes no number.

A wrong code page may do more than misspell a name. The second byte of a Japanese or
Chinese letter can be ASCII's backslash, which starts a comment in an LP file, and a
letter of one code page can be a space or a sign in another.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx

from ..model.problem import Problem
from ..trees import with_fields
from .errors import Refusal
from .model import Model
from .text import NAME_THE_ENCODING, lines_of

_RIVALS = "latin-1 mac-roman cp437 cp932 shift_jis euc-jp gb18030 cp950 cp949".split()
"""Code pages that differ in where letters end, or in which bytes are spaces and signs."""


def first_guessed_line(data: bytearray, comments: tuple[bytes, ...]) -> int | None:
    """The number of the first line that is neither ASCII nor a comment."""
    if data.isascii():
        return None
    for number, line in enumerate(data.splitlines(), start=1):
        if not line.isascii() and not line.startswith(comments):
            return number
    return None


def read_with_guess(
    parse: Callable[[list[str]], Model], data: bytearray, guess: str, line: int
) -> Model:
    """The model, unless the file is another one in another code page.

    `line` is the first that depends on the guess.
    """
    try:
        model = parse(lines_of(data, guess))
    except Refusal as refusal:
        advice = f"if the text is not {guess}, {NAME_THE_ENCODING}"
        raise Refusal(f"{refusal.cause}; {advice}", refusal.line) from None
    numbers = _numbers(model)
    for rival in _RIVALS:
        try:
            rival_numbers = _numbers(parse(lines_of(data, rival)))
        except Refusal:
            continue
        if not eqx.tree_equal(numbers, rival_numbers):
            cause = f"the file states one problem in {guess} and another in {rival}"
            raise Refusal(f"{cause}; {NAME_THE_ENCODING}", line)
    if model.names and not repr(dataclasses.astuple(model.names)).isascii():
        cause = f"names are read as {guess}, which is a guess"
        model.warning_log.add(line, f"{cause}; to be sure, {NAME_THE_ENCODING}")
    return model


def _numbers(model: Model) -> Problem:
    return with_fields(model.to_problem(), names=None)
