"""Predication of the loops that some lanes leave before others."""

import dataclasses

from ..graph.opcodes import Opcode
from ..graph.ops import Block, MaskedUpdate, While, squeezed_map
from ..graph.views import View, temporary


def predicate_loops(block: Block, active: View | None = None) -> Block:
    """A loop whose condition varies goes on while any active lane does.

    The other lanes run its body too, and keep their state. `active` marks the lanes whose
    results count in this block, if that is not all of them.
    """
    ops = [_predicated(op, active) if isinstance(op, While) else op for op in block.ops]
    return Block(ops, block.results)


def _predicated(loop: While, active: View | None) -> While:
    test = predicate_loops(loop.test, active)
    condition = loop.condition
    if not condition.buffer.varies:
        body = predicate_loops(loop.body, active)
        return dataclasses.replace(loop, test=test, body=body)

    mask = temporary((), bool, varies=True)
    masking = squeezed_map(Opcode.AND, [condition, active or condition], mask)
    body = predicate_loops(loop.body, mask)
    updates = [
        MaskedUpdate(
            mask.broadcast(state.shape).squeezed(), new.squeezed(), state.squeezed()
        )
        for state, new in zip(loop.state, body.results, strict=True)
        if new != state
    ]
    return dataclasses.replace(
        loop,
        test=test,
        mask=masking,
        body=Block([*body.ops, *updates], loop.state),
    )
