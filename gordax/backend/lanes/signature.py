"""The calling convention between a JAX program and a kernel.

XLA passes these arrays, in this order, with a complex one as its two parts:

1. The header: the number of members, the members in a chunk, and whether each result is
   wanted.
2. The kernel's constants.
3. A table of rows for each `Indexed` access.
4. The operands.
5. The results.
"""

import enum
from typing import NamedTuple

HEADER_ARRAY = 0
CONSTANTS_ARRAY = 1
FIRST_TABLE_ARRAY = 2

HEADER_MEMBERS = 0
HEADER_CHUNK_SIZE = 1
HEADER_FIRST_WANTED = 2


class Access(enum.Enum):
    """How members meet an array."""

    SHARED = enum.auto()
    """They read the same operand, or their results are added up."""
    PER_MEMBER = enum.auto()
    """It has a row for each."""


class Indexed(NamedTuple):
    """An operand with only some axes of the batch. A table gives each member's row."""

    table: int


class Signature(NamedTuple):
    operands: tuple[Access | Indexed, ...]
    results: tuple[Access, ...]
    is_batched: bool

    @property
    def table_count(self) -> int:
        return len({access for access in self.operands if isinstance(access, Indexed)})

    @property
    def first_operand_array(self) -> int:
        return FIRST_TABLE_ARRAY + self.table_count

    @property
    def first_result_array(self) -> int:
        return self.first_operand_array + len(self.operands)
