"""A program as a list of operations on views.

While it is built, constants are folded, repeated operations are shared, and those that do
not change in a loop move out of it.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .views import Buffer, Shape, View

COMPARISONS = dict(
    eq=np.equal,
    ne=np.not_equal,
    lt=np.less,
    le=np.less_equal,
    gt=np.greater,
    ge=np.greater_equal,
    is_finite=np.isfinite,
)
_FOLDED: dict[str, Any] = COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "sqrt": np.sqrt,
    "square": np.square,
    "select": np.where,
    "convert": np.asarray,
}
_LARGEST_FOLD = 2**16
"""A larger table would cost more to read than its operands do to combine."""
_COMMUTATIVE = frozenset(["add", "mul", "and", "or", "eq", "ne"])


@dataclasses.dataclass(eq=False, slots=True)
class Op:
    name: str
    reads: Sequence[View]
    writes: Sequence[View]
    option: Any = None
    pointwise: bool = False
    """Whether it is a loop over the shape that its views share, so that it can be fused."""


class Block(NamedTuple):
    ops: list[Op]
    results: list[View]


class Loop(NamedTuple):
    """The option of a `while`, which reads the first state and writes the last."""

    test: Block
    body: Block


class _Scope(NamedTuple):
    ops: list[Op]
    known: dict[Hashable, Any]
    floor: int
    """The outermost scope that its operations may move to."""


def neutral(rule: str, dtype: np.dtype) -> Any:
    """What a reduction starts from."""
    if rule in ("max", "min") and dtype.kind == "f":
        return np.inf if rule == "min" else -np.inf
    if rule in ("max", "min"):
        return np.iinfo(dtype).max if rule == "min" else np.iinfo(dtype).min
    return np.invert(dtype.type(0)) if rule == "and" else int(rule == "mul")


class Graph:
    def __init__(self, library_work: float):
        self.library_work = library_work
        """From this many multiplications, dense algebra goes to BLAS and its threads."""
        self.producers: dict[Buffer, Op] = {}
        self._scopes = [_Scope([], {}, 0)]
        self._constants: dict[Hashable, Buffer] = {}
        self._pieces: dict[View, tuple[int, list[tuple[int, View]]]] = {}

    @property
    def ops(self) -> list[Op]:
        return self._scopes[0].ops

    def new(self, shape: Sequence[int], dtype: Any, depth: int | None = None) -> View:
        depth = len(self._scopes) - 1 if depth is None else depth
        return View.whole(Buffer(math.prod(shape), np.dtype(dtype), depth), shape)

    def constant(self, value: Any, dtype: Any = None) -> View:
        array = np.asarray(value, dtype)
        shape = array.shape
        data = array.tobytes() or bytes(array.itemsize)
        if same := data[array.itemsize :] == data[: -array.itemsize]:
            data = data[: array.itemsize]
        if (key := (array.dtype, data)) not in self._constants:
            flat = np.frombuffer(data, array.dtype)
            self._constants[key] = Buffer(flat.size, flat.dtype, 0, flat)
        buffer = self._constants[key]
        return (
            View(buffer, shape, (0,) * len(shape))
            if same
            else View.whole(buffer, shape)
        )

    def full(self, shape: Sequence[int], value: Any, dtype: Any) -> View:
        return self.constant(value, dtype).broadcast(shape)

    def iota(self, shape: Sequence[int], axis: int, dtype: Any = np.int32) -> View:
        return self.constant(np.arange(shape[axis]), dtype).broadcast(shape, [axis])

    def map(self, name: str, *operands: Any, dtype: Any = None) -> View:
        """An elementwise operation of views, which broadcast, and of numbers."""
        given = [v for v in operands[name == "select" :] if type(v) is View]
        views = [
            v if type(v) is View else self.constant(v, given[0].dtype) for v in operands
        ]
        dtype = np.dtype(bool if name in COMPARISONS else dtype or given[0].dtype)
        shape = views[0].shape
        if any(view.shape != shape for view in views):
            shape = np.broadcast_shapes(*(view.shape for view in views))
            views = [view.broadcast(shape) for view in views]
        if 0 in shape:
            return self.full(shape, 0, dtype)
        if (same := _unchanged(name, views, dtype)) is not None:
            return same
        # Along an axis on which no operand changes, one entry serves for all.
        axes = [k for k in range(len(shape)) if any(view.strides[k] for view in views)]
        if len(axes) < len(shape):
            views = [view.transposed(axes) for view in views]
        if _folds(name, views, dtype):
            with np.errstate(all="ignore"):
                value = _FOLDED[name](*(view.value for view in views))
                return self.constant(value.astype(dtype)).broadcast(shape, axes)
        return self.pointwise(name, views, dtype).broadcast(shape, axes)

    def pointwise(
        self,
        name: str,
        reads: list[View],
        dtype: np.dtype,
        option: Any = None,
        axes: Any = None,
    ) -> View:
        """An operation on views of one shape. Its result has only the `axes`, or all."""
        shape = reads[0].shape
        depth = self._depth(reads)
        key = name, option, dtype, (frozenset if name in _COMMUTATIVE else tuple)(reads)
        for scope in self._scopes:
            if key in scope.known:
                return scope.known[key]
        result = self.new(
            shape if axes is None else [shape[k] for k in axes], dtype, depth
        )
        written = result if axes is None else result.broadcast(shape, axes)
        self._scopes[depth].known[key] = result
        self._scopes[depth].ops.append(op := Op(name, reads, [written], option, True))
        self.producers[result.buffer] = op
        return result

    def _depth(self, reads: Sequence[View]) -> int:
        """A matrix is cheaper to compute again than to keep in the cache, and so stays."""
        if any(sum(length > 1 for length in view.shape) > 1 for view in reads[:1]):
            return len(self._scopes) - 1
        return max(self._scopes[-1].floor, *(view.buffer.depth for view in reads))

    def cast(self, view: View, dtype: Any) -> View:
        return self.map("convert", view, dtype=dtype)

    def copy(self, view: View) -> View:
        return self.pointwise("copy", [view.squeezed()], view.dtype).reshaped(
            view.shape
        )  # pyright: ignore

    def contiguous(self, view: View) -> View:
        if view.size == 0 or view.is_contiguous:
            return view
        return self.copy(view)

    def reshape(self, view: View, shape: Sequence[int]) -> View:
        return view.reshaped(shape) or View.whole(self.copy(view).buffer, shape)

    def reduce(self, rule: str, view: View, axes: Sequence[int]) -> View:
        kept = [k for k in range(view.ndim) if k not in axes]
        shape = [view.shape[k] for k in kept]
        if view.size == 0:
            return self.full(shape, neutral(rule, view.dtype), view.dtype)
        if math.prod(shape) == view.size:
            return view.transposed(kept)
        long = [k for k in range(view.ndim) if view.shape[k] > 1]
        kept = tuple(j for j, k in enumerate(long) if k in kept)
        result = self.pointwise(
            "reduce", [view.squeezed()], view.dtype, (rule, kept), kept
        )
        return self.reshape(result, shape)

    def assembled(
        self, shape: Shape, pieces: Sequence[tuple[Callable[[View], View], View]]
    ) -> View:
        """An array of pieces that do not overlap, each with the view of it that it fills."""
        depth = max(self._depth([piece]) for _, piece in pieces)
        result = self.new(shape, pieces[0][1].dtype, depth)
        places = [(part(result).squeezed(), piece.squeezed()) for part, piece in pieces]
        key = shape, *((place[1:], piece) for place, piece in places)
        for scope in self._scopes:
            if key in scope.known:
                return scope.known[key]
        if all(piece.buffer.constant is not None for _, piece in places):
            result.buffer.constant = np.empty(result.size, result.dtype)
            for place, piece in places:
                place.value[...] = piece.value
            return self.constant(result.value)
        self._scopes[depth].known[key] = result
        for place, piece in places:
            self._scopes[depth].ops.append(Op("copy", [piece], [place], None, True))
        return result

    def concatenate(self, views: Sequence[View], axis: int) -> View:
        views = [view for view in views if view.shape[axis]] or views[:1]
        starts = np.cumsum([0, *(view.shape[axis] for view in views)]).tolist()
        shape = (*views[0].shape[:axis], starts[-1], *views[0].shape[axis + 1 :])
        if len(views) == 1 or 0 in shape:
            return views[0] if len(views) == 1 else self.full(shape, 0, views[0].dtype)
        pieces = list(zip(starts, views, strict=False))
        result = self.assembled(
            shape,
            [
                (lambda w, a=a, v=v: w.sliced(axis, a, v.shape[axis]), v)
                for a, v in pieces
            ],
        )
        if result.buffer.constant is None:
            self._pieces[result] = axis, pieces
        return result

    def stack(self, views: Sequence[View], axis: int) -> View:
        shape = (*views[0].shape[:axis], 1, *views[0].shape[axis:])
        return self.concatenate([self.reshape(view, shape) for view in views], axis)

    def slice(
        self, view: View, axis: int, start: int, count: int, step: int = 1
    ) -> View:
        """A slice inside one piece of a concatenation reads that piece instead."""
        joined_on, pieces = self._pieces.get(view, (None, []))
        for first, piece in pieces if joined_on == axis else ():
            if (
                first <= start
                and start + (count - 1) * step < first + piece.shape[axis]
            ):
                return self.slice(piece, axis, start - first, count, step)
        part = view.sliced(axis, start, count, step)
        if part.buffer.constant is not None and part.literal is None:
            if 0 < part.size <= _LARGEST_FOLD and count < view.shape[axis]:
                return self.constant(part.value)
        return part

    def call(
        self,
        name: str,
        reads: Sequence[View],
        results: Sequence[tuple[Sequence[int], Any]],
        option: Any = None,
    ) -> list[View]:
        """An operation that has a routine of its own, given each result's shape and type."""
        key = name, option, *reads
        for scope in self._scopes:
            if key in scope.known:
                return scope.known[key]
        self._scopes[-1].known[key] = writes = [self.new(*result) for result in results]
        self.append(Op(name, reads, writes, option))
        return writes

    def append(self, op: Op) -> None:
        self._scopes[-1].ops.append(op)

    def loop(
        self,
        test: Callable[[list[View]], View],
        body: Callable[[list[View]], Sequence[View]],
        start: Sequence[View],
        rare: bool = False,
    ) -> list[View]:
        """A `while`. If its body is `rare`, nothing moves out of it."""
        depth = len(self._scopes)
        state = [self.new(v.shape, v.dtype, depth) if v.size else v for v in start]
        kept = [k for k, view in enumerate(start) if view.size]
        buffers = {state[k].buffer for k in kept}

        def block(write: Callable[[], list[View]]) -> Block:
            scope = _Scope([], {}, depth if rare else self._scopes[-1].floor)
            self._scopes.append(scope)
            results = write()
            return Block(self._scopes.pop().ops, results)

        def step() -> list[View]:
            # The state is overwritten in no order, so none of it may be another's source.
            results = body(state)
            pairs = ((results[k], state[k]) for k in kept)
            return [
                self.copy(a) if a != b and a.buffer in buffers else a for a, b in pairs
            ]

        loop = Loop(block(lambda: [test(state)]), block(step))
        self.append(
            Op("while", [start[k] for k in kept], [state[k] for k in kept], loop)
        )
        for buffer in buffers:
            buffer.depth = depth - 1
        return state


def _folds(name: str, views: list[View], dtype: np.dtype) -> bool:
    if name not in _FOLDED or any(view.buffer.constant is None for view in views):
        return False
    # NumPy divides integers, and makes them of floats, by other rules than XLA does.
    if dtype.kind in "iu" and (name == "div" or views[0].dtype.kind == "f"):
        return False
    return views[0].size <= max(_LARGEST_FOLD, *(view.buffer.size for view in views))


def _unchanged(name: str, views: list[View], dtype: np.dtype) -> View | None:
    """The operand that is the result already, if one is."""
    first = views[0]
    last = views[-1]
    if name in ("convert", "bitcast"):
        return first if first.dtype == dtype else None
    if name == "select":
        if first.literal is None:
            return last if views[1] == last else None
        return views[1] if first.literal else last
    if name in ("sub", "div"):
        return first if last.literal == (name == "div") else None
    if name in ("add", "mul", "and", "or"):
        for fixed, other in ((first, last), (last, first)):
            if fixed.literal is not None:
                if fixed.literal == neutral(name, dtype):
                    return other
                if dtype.kind == "b":
                    return fixed
    return None
