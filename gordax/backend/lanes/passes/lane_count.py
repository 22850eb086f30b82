"""How many members share a vector."""

import collections
from collections.abc import Sequence

import numpy as np

from ..graph.ops import Block, Cholesky, walk
from ..graph.views import View
from ..target import Target


def choose_lanes(block: Block, operands: Sequence[View], target: Target) -> int:
    """It depends on a member alone, and never on the size of the batch."""
    ops = list(walk(block.ops))
    views = [*operands, *(view for op in ops for view in op.writes)]
    buffers = [view.buffer for view in views if view.buffer.varies]

    floats = collections.Counter(v.dtype for v in buffers if v.dtype.kind == "f")
    commonest = floats.most_common(1)[0][0] if floats else np.dtype(float)
    array_bytes = max((v.size * v.dtype.itemsize for v in buffers), default=0)
    factors = [op.result for op in ops if isinstance(op, Cholesky)]
    factor_order = max((v.shape[-1] for v in factors if v.buffer.varies), default=0)
    return target.lanes(commonest, array_bytes, factor_order)
