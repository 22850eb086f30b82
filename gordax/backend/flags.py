"""Lists that are parted by a flag for each item."""

from collections.abc import Sequence
from typing import Any


def split(items: Sequence[Any], flags: Sequence[bool]) -> tuple[list, list]:
    pairs = list(zip(items, flags, strict=True))
    return [v for v, flag in pairs if flag], [v for v, flag in pairs if not flag]


def merge(flagged: Sequence[Any], others: Sequence[Any], flags: Sequence[bool]) -> list:
    sources = iter(others), iter(flagged)
    return [next(sources[flag]) for flag in flags]
