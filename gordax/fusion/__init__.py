"""On CPU, compile a solve as a few large kernels in place of hundreds of small ones."""

from .routine import fused, is_enabled
from .rules import MULTIPLICATIONS

__all__ = ["MULTIPLICATIONS", "fused", "is_enabled"]
