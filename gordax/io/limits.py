"""How much a file may ask for. Assign to these names to allow more."""

from ..backend import memory
from .errors import Refusal

MAX_BYTES = 256 * 2**20
"""The most that a file may hold, or unpack to."""

MAX_SIZE = 30_000_000
"""The most variables, rows or entries that a file may declare, and the most lines."""

MAX_UNUSED = 1_000_000
"""The most variables and rows that a file may declare without the entries to use them."""

_REACH = 4
"""One entry names at most a variable, a row, and a matrix's row and column."""

_BYTES_EACH = 120
"""What reading takes at its peak, for each declared variable and row."""


class TooLarge(Refusal):
    """The file has more bytes or lines than may be read."""


def check_size(size: int, what: str) -> int:
    """Refuse a declared size before anything of that size is allocated."""
    if size > MAX_SIZE:
        cause = f"the file declares {size:,} {what}, over the limit of {MAX_SIZE:,}"
        raise Refusal(f"{cause} (gordax.io.limits.MAX_SIZE)")
    return size


def check_use(size: int, nameable: int, entries: int, line: int) -> None:
    """Refuse a few bytes that would cost gigabytes.

    Args:
        size: The variables and rows that the problem would have.
        nameable: The same, with each semidefinite block counted by its order.
        entries: How many the file lists.
        line: Where it declares the sizes.
    """
    if size > MAX_UNUSED and nameable > _REACH * entries:
        raise Refusal(
            f"the file declares {size:,} variables and rows, but its {entries:,} entries "
            f"leave most unused; the limit for that is {MAX_UNUSED:,} "
            "(gordax.io.limits.MAX_UNUSED)",
            line,
        )
    if size > MAX_UNUSED:
        memory.require(_BYTES_EACH * size, f"Reading {size:,} variables and rows")


def check_lines(count: int) -> None:
    if count > MAX_SIZE:
        cause = f"the file has {count:,} lines, over the limit of {MAX_SIZE:,}"
        raise TooLarge(f"{cause} (gordax.io.limits.MAX_SIZE)")


def check_bytes(count: int, verb: str) -> None:
    if count > MAX_BYTES:
        cause = f"the file {verb} {count:,} bytes, over the limit of {MAX_BYTES:,}"
        raise TooLarge(f"{cause} (gordax.io.limits.MAX_BYTES)")
