"""Divergence analysis: which buffers may differ between members, and so need lanes."""

from collections.abc import Iterable, Sequence

from ..graph.ops import Block, HostCall, Op, While
from ..graph.views import View


def mark_varying(block: Block, operands: Iterable[View]) -> None:
    """Set `varies` on the buffers of these operands, and on all that depend on them."""
    # An operand with no entries is a constant.
    _mark(view for view in operands if view.buffer.constant is None)
    _propagate(block.ops)


def _mark(views: Iterable[View]) -> None:
    for view in views:
        view.buffer.varies = True


def _any_varies(views: Iterable[View]) -> bool:
    return any(view.buffer.varies for view in views)


def _propagate(ops: Sequence[Op]) -> None:
    for op in ops:
        if isinstance(op, While):
            _propagate_through_loop(op)
        elif isinstance(op, HostCall) or _any_varies(op.reads):
            _mark(op.writes)


def _propagate_through_loop(loop: While) -> None:
    """State varies if its first value, its next value or the number of trips does."""
    while True:
        _propagate(loop.test.ops)
        _propagate(loop.body.ops)
        carries = zip(loop.state, loop.initial, loop.body.results, strict=True)
        newly_varying = [
            state
            for state, first, following in carries
            if not state.buffer.varies
            and _any_varies([first, following, loop.condition])
        ]
        if not newly_varying:
            return
        _mark(newly_varying)
