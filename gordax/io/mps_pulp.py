"""PuLP's comment `*SENSE:Maximize`, under which PuLP 4 negates the costs.

PuLP 3 does not, and only their exponents tell the two apart: `e+00` and `e-05` in
PuLP 3, `e0` and `e-5` in PuLP 4.
"""

import re

from .errors import Doubts

_MANTISSA = r"(?<!\S)-?\d\.\d{12}e"
_THIRD = re.compile(_MANTISSA + r"(?:\+\d+|-0\d)(?!\S)")
_FOURTH = re.compile(_MANTISSA + r"(?:0|[1-9]\d*|-[1-9])(?!\S)")


def negates_costs(lines: list[str], comment: int, doubts: Doubts) -> bool:
    """Whether PuLP 4 wrote these lines. `comment` is the line of the sense."""
    data = "\n".join(line for line in lines if not line.startswith("*"))
    third, fourth = (sum(1 for _ in own.finditer(data)) for own in (_THIRD, _FOURTH))
    if bool(third) == bool(fourth):
        taken, other = (
            ("minimised, as PuLP 4 means", "MAX to maximise")
            if fourth > third
            else ("maximised, as PuLP 3 means", "MIN to minimise")
        )
        doubts.add(
            comment,
            "only this comment gives the sense, and the numbers do not show which PuLP "
            f"wrote it; the costs as written are {taken}; replace it with OBJSENSE "
            f"{other} them",
        )
    return fourth > third
