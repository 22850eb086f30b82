"""Dead-code elimination, of operations and of the state of loops."""

from collections.abc import Sequence

from ..graph.ops import Block, Op, While
from ..graph.views import Buffer


def eliminate_dead_code(block: Block) -> Block:
    live = {view.buffer for view in block.results}
    return Block(_live_ops(block.ops, live), block.results)


def _live_ops(ops: Sequence[Op], live: set[Buffer]) -> list[Op]:
    """The operations that lead to the `live` buffers, which gain all that those read."""
    kept = []
    for op in reversed(ops):
        if not live.isdisjoint([view.buffer for view in op.writes]):
            if isinstance(op, While):
                op = _without_dead_state(op, live)
            live.update([view.buffer for view in op.reads])
            kept.append(op)
    return kept[::-1]


def _without_dead_state(loop: While, live: set[Buffer]) -> While:
    """Live state makes live whatever state it is computed from, up to a fixed point."""

    def live_state() -> list[int]:
        return [k for k, view in enumerate(loop.state) if view.buffer in live]

    live.add(loop.condition.buffer)
    test_ops = _live_ops(loop.test.ops, live)
    while True:
        kept = live_state()
        live.update(loop.body.results[k].buffer for k in kept)
        body_ops = _live_ops(loop.body.ops, live)
        if live_state() == kept:
            break
    return While(
        initial=[loop.initial[k] for k in kept],
        state=[loop.state[k] for k in kept],
        test=Block(test_ops, loop.test.results),
        body=Block(body_ops, [loop.body.results[k] for k in kept]),
    )
