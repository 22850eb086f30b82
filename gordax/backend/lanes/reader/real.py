"""The rule of each primitive on real arrays."""

from . import algebra, convolution, elementwise, indexing, moves, ordering, reductions
from .values import Rule

REAL_RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **reductions.RULES,
    **moves.RULES,
    **indexing.RULES,
    **ordering.RULES,
    **algebra.RULES,
    **convolution.RULES,
}
