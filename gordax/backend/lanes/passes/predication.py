"""Predication of the loops that some lanes leave before others."""

import dataclasses

from ..graph.opcodes import Opcode
from ..graph.ops import Block, Map, MaskedUpdate, While, copy_to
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
    if not loop.condition.buffer.varies:
        body = predicate_loops(loop.body, active)
        return dataclasses.replace(loop, test=test, body=body)

    # The mask is a new buffer, since the condition may be state that the body overwrites.
    mask = temporary((), bool, varies=True)
    if active is None:
        masking = copy_to(mask, loop.condition)
    else:
        masking = Map(Opcode.AND, [loop.condition, active], mask)
    test = Block([*test.ops, masking], [mask])
    body = predicate_loops(loop.body, mask)
    updates = [
        _masked_update(mask, new, state)
        for state, new in zip(loop.state, body.results, strict=True)
        if new != state
    ]
    body = Block([*body.ops, *updates], loop.state)
    return dataclasses.replace(loop, test=test, body=body)


def _masked_update(mask: View, new: View, state: View) -> MaskedUpdate:
    state = state.squeezed()
    return MaskedUpdate(mask.broadcast(state.shape), new.squeezed(), state)
