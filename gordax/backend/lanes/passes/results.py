"""Results in the form that goes back to XLA: contiguous, and one for each member."""

from ..graph.ops import Block, copy_to
from ..graph.views import temporary


def materialise_results(block: Block) -> Block:
    """A result that is strided, or that members share, gets a copy."""
    ops = list(block.ops)
    results = []
    for view in block.results:
        if view.size == 0 or (view.is_contiguous and view.buffer.varies):
            results.append(view)
        else:
            copy = temporary(view.shape, view.dtype, varies=True)
            ops.append(copy_to(copy, view))
            results.append(copy)
    return Block(ops, results)
