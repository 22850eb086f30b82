"""What all members share is moved out of the loop over the batch."""

from ..graph.ops import Block, buffers_read, walk
from ..graph.views import View


def hoist_shared(block: Block) -> tuple[Block, Block]:
    """The operations that run once for all members, and those that run for each tile.

    A loop that varies may have state that does not, which is then no earlier to be had.
    """
    shared_ops = []
    tile_ops = []
    written_in_tile = set()
    for op in block.ops:
        varies = any(
            view.buffer.varies for inner in walk([op]) for view in inner.writes
        )
        if varies or not written_in_tile.isdisjoint(buffers_read([op])):
            tile_ops.append(op)
            written_in_tile.update(view.buffer for view in op.writes)
        else:
            shared_ops.append(op)

    needed = buffers_read(tile_ops) | {view.buffer for view in block.results}
    written = dict.fromkeys(view.buffer for op in shared_ops for view in op.writes)
    shared_results = [View.whole(v, [v.size]) for v in written if v in needed]
    return Block(shared_ops, shared_results), Block(tile_ops, block.results)
