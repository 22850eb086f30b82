"""Names in LP files. Those that the format forbids are kept in comments."""

import re
from collections.abc import Sequence

from ..model.problem import Names
from .lp_tokens import KEYWORD
from .notes import Notes

CONSTANT = "Constant"
"""A variable fixed at 1, whose cost is the objective's constant. That is Gurobi's
spelling, and every reader gets the same optimum from it."""

_TITLE = re.compile(r"\s*\\\s*problem name\s*:(.*)", re.I)
_FORBIDDEN = re.compile(r"[^A-Za-z0-9_.,()#$%&@!?'{}~]")
# Readers that try a number first see one in `inflow`, `e5` and `2 e + 1`.
_MISLEADING = re.compile(rf"[\d.,(]|e([\d.e]|$)|inf|nan|free$|(?-i:{CONSTANT})$", re.I)
_LONGEST = 200


def distinct(wishes: Sequence[str], fallbacks: Sequence[str]) -> list[str]:
    """Each wish, or for an empty or repeated one, a name like its fallback."""
    taken = set(wishes)
    used = {""}
    names = []
    for index, (name, fallback) in enumerate(zip(wishes, fallbacks, strict=True)):
        if name in used:
            name = name or fallback
            while name in taken:
                name = f"{name}_{index}"
            taken.add(name)
        used.add(name)
        names.append(name)
    return names


def legal(names: Sequence[str], key: str, notes: Notes) -> list[str]:
    """The names as the format allows them. Each change is noted under `key`."""
    nearest = [_nearest(name) for name in names]
    pairs = zip(names, nearest, strict=True)
    written = distinct([name if name == new else "" for name, new in pairs], nearest)
    for name, new in zip(names, written, strict=True):
        if name != new:
            notes.add(key, [new, name])
    return written


def _nearest(name: str) -> str:
    name = _FORBIDDEN.sub("_", name[:_LONGEST])
    if name.count("(") != name.count(")"):
        name = re.sub(r"[()]", "_", name)
    misleads = not name or _MISLEADING.match(name) or KEYWORD.match(name)
    return f"_{name}" if misleads else name


def restore_names(names: Names, lines: list[str], notes: Notes) -> Names:
    """The names with the file's title, and with those that `legal` replaced."""
    columns = notes.pairs("column")
    rows = notes.pairs("row")
    titles = (match[1].strip() for match in map(_TITLE.match, lines) if match)

    def row(name: str) -> str:
        stem, colon, part = name.partition(":")
        return rows.get(stem, stem) + colon + part

    return Names(
        next(titles, ""),
        row(names.objective),
        tuple(columns.get(name, name) for name in names.columns),
        tuple(map(row, names.equalities)),
        tuple(map(row, names.inequalities)),
    )
