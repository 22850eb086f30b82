"""How much a file may ask for. Assign to these names to allow more."""

from .errors import Refusal

MAX_BYTES = 256 * 2**20
"""The most that a file may hold, or unpack to."""

MAX_SIZE = 30_000_000
"""The most variables, rows or entries that a file may declare."""


def check_size(size: int, what: str, line: int | None = None) -> int:
    """Refuse a declared size before anything of that size is allocated."""
    if size > MAX_SIZE:
        raise Refusal(
            f"the file declares {size:,} {what}, over the limit of {MAX_SIZE:,} "
            "(gordax.io.limits.MAX_SIZE)",
            line,
        )
    return size


def too_many_bytes(finding: str) -> Refusal:
    return Refusal(
        f"the file {finding} bytes, over the limit of {MAX_BYTES:,} "
        "(gordax.io.limits.MAX_BYTES)"
    )
