"""What is worked out over a whole graph: what is needed, what varies, and what is fused."""

from collections.abc import Iterable, Iterator, Sequence

from .builder import Block, Loop, Op
from .views import Buffer, View

_PARTIAL = ("reduce", "scatter")
"""Their results are whole only once their loop has ended."""
_REACH = 64
"""How far before its first reader an operation looks for a loop to join."""


def every_op(ops: Iterable[Op]) -> Iterator[Op]:
    for op in ops:
        yield op
        if op.name == "while":
            yield from every_op(op.option.test.ops + op.option.body.ops)


def buffers_read(op: Op) -> Iterator[Buffer]:
    """Those of a loop include all that is read inside it."""
    for inner in every_op([op]):
        yield from (view.buffer for view in inner.reads)
        if inner.name == "while":
            yield from (view.buffer for block in inner.option for view in block.results)


def needed(ops: Sequence[Op], live: set[Buffer]) -> list[Op]:
    """The operations that lead to the `live` buffers, which gain all that those read."""
    kept = []
    for op in reversed(ops):
        if any(view.buffer in live for view in op.writes):
            kept.append(op := _trimmed(op, live) if op.name == "while" else op)
            live.update(view.buffer for view in op.reads)
    return kept[::-1]


def _trimmed(op: Op, live: set[Buffer]) -> Op:
    """The loop without any state that nothing reads."""
    test, body = op.option
    live.add(test.results[0].buffer)
    test = Block(needed(test.ops, live), test.results)
    steps = []
    kept = []
    while kept != (
        kept := [k for k, view in enumerate(op.writes) if view.buffer in live]
    ):
        live.update(body.results[k].buffer for k in kept)
        steps = needed(body.ops, live)
    reads, writes, results = (
        [v[k] for k in kept] for v in (op.reads, op.writes, body.results)
    )
    return Op("while", reads, writes, Loop(test, Block(steps, results)))


def mark_varying(ops: Sequence[Op]) -> None:
    """Find every buffer that depends on one which varies."""
    for op in ops:
        if op.name == "while":
            _mark_loop(op)
        elif op.name == "host" or any(view.buffer.varies for view in op.reads):
            for view in op.writes:
                view.buffer.varies = True


def _mark_loop(op: Op) -> None:
    (test, body) = op.option
    before = None
    while before != (before := [view.buffer.varies for view in op.writes]):
        mark_varying(test.ops + body.ops)
        for state, *sources in zip(op.writes, op.reads, body.results, strict=True):
            state.buffer.varies |= any(
                v.buffer.varies for v in (*sources, *test.results)
            )


def staged(ops: Sequence[Op]) -> tuple[list[Op], list[Op]]:
    """The operations that can run once for all members, and the rest.

    A loop that varies may have state that does not, which is then no earlier to be had.
    """
    shared = []
    own = []
    late = set()
    for op in ops:
        varies = any(v.buffer.varies for inner in every_op([op]) for v in inner.writes)
        if varies or not late.isdisjoint(buffers_read(op)):
            own.append(op)
            late.update(view.buffer for view in op.writes)
        else:
            shared.append(op)
    return shared, own


def streamed(op: Op) -> Sequence[View]:
    """The operands that a pointwise operation reads in step with its loop."""
    return op.reads[1:] if op.name in ("take", "scatter") else op.reads


def reads_of(op: Op) -> Iterator[tuple[Buffer, View | None]]:
    """Each buffer that it reads, with the view if it reads that in step with its loop."""
    if not op.pointwise:
        yield from ((buffer, None) for buffer in buffers_read(op))
        return
    in_step = streamed(op)
    yield from ((view.buffer, None) for view in op.reads[: -len(in_step)])
    yield from ((view.buffer, view) for view in in_step)


class _Group:
    def __init__(self, key: object, place: int):
        self.ops: list[Op] = []
        self.key = key
        self.place = place
        """A greater place is earlier."""
        self.kept_axes: object = None
        """Those that its reductions keep."""

    def admits(self, op: Op, key: object) -> bool:
        agrees = op.name != "reduce" or self.kept_axes in (None, op.option[1])
        return op.pointwise and key == self.key and agrees


def fused(ops: Sequence[Op], in_lanes: bool) -> list[list[Op]]:
    """Group pointwise operations of one shape into loops.

    Going backwards, each joins the latest loop that it can, which is its first reader's if
    that takes its entries in order. They then need never be stored. An `update` overwrites
    a loop's state, so it comes after all that read the old one.
    """
    groups: list[_Group] = []
    readers: dict[Buffer, list[tuple[_Group, View | None]]] = {}
    updates: dict[Buffer, tuple[_Group, View]] = {}
    for op in reversed(ops):
        written = op.writes[0]
        key = op.pointwise and (written.shape, in_lanes and written.buffer.varies)
        passes_on = op.pointwise and written.is_whole and op.name not in _PARTIAL
        latest = 0
        for view in op.writes if op.name != "update" else ():
            for group, read in readers.get(view.buffer, ()):
                latest = max(latest, group.place + (not passes_on or read != view))
        for buffer, read in (reads := list(reads_of(op))):
            if buffer in updates:
                group, state = updates[buffer]
                latest = max(latest, group.place + (read != state))
        candidates = groups[latest : latest + _REACH] if op.pointwise else ()
        group = next((own for own in candidates if own.admits(op, key)), None)
        if group is None:
            groups.append(group := _Group(key, len(groups)))
        group.ops.append(op)
        group.kept_axes = op.option[1] if op.name == "reduce" else group.kept_axes
        for buffer, read in reads:
            readers.setdefault(buffer, []).append((group, read))
        if op.name == "update":
            updates[written.buffer] = group, written
    return _with_early_copies([group.ops[::-1] for group in reversed(groups)], in_lanes)


def _with_early_copies(groups: list[list[Op]], in_lanes: bool) -> list[list[Op]]:
    """Let each piece of a concatenation be stored there by the loop that computes it."""
    makers: dict[View, list[Op]] = {}
    for group in groups:
        for op in list(group):
            written = op.writes[0]
            if (
                op.pointwise
                and op.name not in (*_PARTIAL, "update")
                and written.is_whole
            ):
                makers[written] = group
            elif op.name == "copy" and (piece := op.reads[0]) in makers:
                if not in_lanes or piece.buffer.varies == written.buffer.varies:
                    group.remove(op)
                    makers[piece].append(op)
    return [group for group in groups if group]
