"""One loop for a group of pointwise operations."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Sequence

from ..graph.builder import Op, neutral
from ..graph.passes import streamed
from ..graph.views import Buffer, View
from ..runtime.machine import Machine
from . import scalars
from .arrays import Array, Index, Place, masked, nest, tiles, widest
from .ir import Function
from .registers import Register

Mask = Callable[[], Register | None]

_LANE_BY_LANE = 4
"""An access that is no whole vector costs as much as this many operations, in code too."""


class FusedLoop:
    def __init__(
        self,
        code: Function,
        ops: Sequence[Op],
        array: Callable[[View], Array],
        stored: Collection[Buffer],
    ):
        """Only the results in `stored` go to memory, where `array` says."""
        self._code = code
        self._ops = ops
        self._array = array
        self._stored = stored
        self._reductions = [op for op in ops if op.name == "reduce"]
        made = {op.writes[0].buffer for op in ops}
        reads = (v for op in ops for v in op.reads[op.name == "scatter" :])
        self._accesses = [
            v for v in reads if v.buffer not in made and v.literal is None
        ]
        self._accesses += [op.writes[0] for op in ops if op.writes[0].buffer in stored]

        shape = ops[0].writes[0].shape
        kept = self._reductions[0].option[1] if self._reductions else range(len(shape))
        self._lengths: dict[int, int] = {}
        """Those of the loops, by axis. An axis that is merged with the next has none."""
        for axis, length in enumerate(shape):
            if (
                axis
                and (axis in kept) == (axis - 1 in kept)
                and self._merges(axis, length)
            ):
                length *= self._lengths.pop(axis - 1)
            self._lengths[axis] = length
        self._rank = len(shape)
        self._kept = [axis for axis in self._lengths if axis in kept]
        self._reduced = [axis for axis in self._lengths if axis not in kept]

    def _merges(self, axis: int, length: int) -> bool:
        return all(
            v.strides[axis - 1] == v.strides[axis] * length for v in self._accesses
        )

    def _vector_axis(self, machine: Machine) -> tuple[int | None, int]:
        """Without lanes, the axis along which to take several entries; and how many."""
        types = [op.writes[0].dtype for op in self._ops] + [
            v.dtype for v in self._accesses
        ]
        most = min(map(machine.width, types))
        looked_up = [op.reads[1] for op in self._ops if op.name in ("take", "scatter")]
        scatters = [op for op in self._ops if op.name == "scatter"]
        operations = len(self._ops) + len(self._accesses)
        best = (None, 1)
        least = float(operations)
        for axis, length in reversed(self._lengths.items()):
            if any(
                op.reads[1].strides[axis] or not op.writes[0].strides[axis]
                for op in scatters
            ):
                continue  # Two lanes might write to one place.
            apart = sum(view.strides[axis] not in (0, 1) for view in self._accesses)
            apart += sum(view.strides[axis] != 0 for view in looked_up)
            width = widest(length, most // 2 if apart else most)
            if (cost := operations / width + _LANE_BY_LANE * apart) < least:
                best = (axis, width)
                least = cost
        return best

    def write(self, machine: Machine, lanes: int) -> None:
        code = self._code
        wide, width = (None, 1) if lanes > 1 else self._vector_axis(machine)
        index: list[Place] = [0] * self._rank

        def loops(
            axes: list[int], carry: list[Register] | None = None
        ) -> Iterator[Mask]:
            """Set the index, and give a function for the mask of lanes not met before."""
            outer = [axis for axis in axes if axis != wide]
            for places in nest(code, [self._lengths[axis] for axis in outer], carry):
                for axis, place in zip(outer, places, strict=True):
                    index[axis] = place
                if wide not in axes:
                    yield lambda: None
                    continue
                for tile in tiles(code, self._lengths[wide], width, carry=carry):
                    index[wide] = tile.vector(width)
                    yield lambda tile=tile: tile.fresh(code, width)

        with code.section():
            for outer_mask in loops(self._kept):
                types = [(op.option[0], op.writes[0].dtype) for op in self._reductions]
                totals = [code.literal(neutral(*v), v[1], lanes * width) for v in types]
                for inner_mask in loops(self._reduced, totals):
                    self._body(index, totals, outer_mask, inner_mask)
                for op, total in zip(self._reductions, totals, strict=True):
                    if wide in self._reduced:
                        total = total.folded(scalars.RULES[op.option[0]])
                    self._array(op.writes[0])[index] = total

    def _body(
        self,
        index: list[Place],
        totals: list[Register],
        outer_mask: Mask,
        inner_mask: Mask,
    ) -> None:
        code = self._code
        entries = {}
        reductions = iter(range(len(totals)))
        stores: list[tuple[View, Register]] = []

        def entry(view: View) -> Register:
            if view.buffer in entries:
                return entries[view.buffer]
            if (value := view.literal) is not None:
                return code.literal(value, view.dtype)
            return self._array(view)[index]

        for op in self._ops:
            (written,) = op.writes
            operands = [entry(view) for view in streamed(op)]
            if op.name == "reduce":
                k = next(reductions)
                total = scalars.RULES[op.option[0]](operands[0], totals[k])
                totals[k] = masked(inner_mask(), total, totals[k])
            elif op.name == "scatter":
                self._scatter(op, index, outer_mask() or inner_mask(), *operands)
            else:
                if op.name == "take":
                    source = self._array(op.reads[0])
                    result = source.load(source.place(index) + _offset(operands[0]))
                else:
                    result = scalars.applied(op.name, written.dtype, *operands)
                entries[written.buffer] = result
                if written.buffer in self._stored:
                    stores.append((written, result))
        # These come last, since a result may have the memory of an operand.
        for written, result in stores:
            self._array(written)[index] = result

    def _scatter(
        self,
        op: Op,
        index: list[Place],
        fresh: Register | None,
        offset: Register,
        update: Register,
        inside: Register,
    ) -> None:
        target = dataclasses.replace(self._array(op.writes[0]), mutable=True)
        place = target.place(index) + _offset(offset)
        mask = None if inside.value else inside
        if op.option != "copy":
            update = scalars.RULES[op.option](target.load(place), update)
            mask = mask & fresh if mask and fresh else mask or fresh
        target.store(place, mask.select(update, target.load(place)) if mask else update)


def _offset(entry: Register) -> Index:
    return Index.of(entry if entry.value is None else int(entry.value))
