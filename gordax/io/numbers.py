"""Numbers as files spell them."""

import math
import re

from .errors import Refusal, quote

# Fortran writes D or Q for E, and drops the letter from a three-digit exponent.
_FORTRAN = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dq]([+-]?\d+)|([+-]\d{3}))", re.I | re.A
)
_COMMA = re.compile(r"[+-]?[\d.]*,[\d.,]*\d(?:[de][+-]?\d+)?", re.I)


def number(token: str, infinite: bool = False) -> float:
    """The value of a token. It is finite, unless `infinite` allows otherwise."""
    try:
        value = float(token)
    except ValueError:
        value = _unusual(token)
    if "_" in token or value != value:  # Python alone takes 1_000 for a number.
        raise Refusal(f"{quote(token)} is not a number")
    if not infinite and math.isinf(value):
        raise Refusal(f"{quote(token)} is not a finite number")
    return value


def _unusual(token: str) -> float:
    if "\N{MINUS SIGN}" in token:
        return number(token.replace("\N{MINUS SIGN}", "-"), infinite=True)
    match = _FORTRAN.fullmatch(token)
    if match and (match[2] or "." in token):
        return float(f"{match[1]}e{match[2] or match[3]}")
    refuse_comma(token)
    return math.nan


def refuse_comma(token: str, line: int | None = None) -> None:
    if _COMMA.fullmatch(token):
        cause = f"{quote(token)} has a decimal comma or a thousands separator"
        raise Refusal(f"{cause}; write numbers like 1234.5", line)


def integer(token: str) -> int:
    value = number(token)
    if not value.is_integer():
        raise Refusal(f"{quote(token)} is not a whole number")
    return int(value)


def spell(value: float) -> str:
    """The shortest text that reads back as `value`. Infinity is the customary 1e30."""
    if math.isinf(value):
        value = math.copysign(1e30, value)
    return repr(float(value) + 0.0)
