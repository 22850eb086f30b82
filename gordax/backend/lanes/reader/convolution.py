"""The rule of convolutions, as a sum of products over sliding windows."""

from collections.abc import Sequence

from jax.lax import ConvDimensionNumbers
from jax.typing import DTypeLike

from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.views import View
from .moves import pad
from .values import Rule


def _convolution(
    graph: Builder,
    image: View,
    kernel: View,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: DTypeLike | None,
    **_: object,
) -> View:
    if 0 in (image.size, kernel.size):
        raise Unsupported("a convolution of an empty array")
    dtype = preferred_element_type or image.dtype
    image = graph.cast(image, dtype).transposed(dimension_numbers.lhs_spec)
    kernel = graph.cast(kernel, dtype).transposed(dimension_numbers.rhs_spec)
    widths = [(0, 0, 0), (0, 0, 0)]
    for (before, after), dilation in zip(padding, lhs_dilation, strict=True):
        widths.append((before, after, dilation - 1))
    image = pad(graph, image, graph.constant(0, dtype), padding_config=widths)

    windows = _windows(image, kernel.shape[2:], window_strides, rhs_dilation)
    if batch_group_count > 1:
        groups = _blocks(windows, 0, batch_group_count)
    else:
        groups = _blocks(windows, 1, feature_group_count)
    kernels = _blocks(kernel, 0, len(groups))
    parts = [_correlated(graph, *pair) for pair in zip(groups, kernels, strict=True)]
    result = graph.concatenate(parts, 1)
    places = dimension_numbers.out_spec
    return result.transposed([places.index(axis) for axis in range(result.ndim)])


def _windows(
    image: View, taps: Sequence[int], steps: Sequence[int], dilations: Sequence[int]
) -> View:
    """A view with the axes: batch, feature, the window's position, the tap within it."""
    counts = []
    position_strides = []
    tap_strides = []
    for k, length in enumerate(image.shape[2:]):
        reach = (taps[k] - 1) * dilations[k] + 1
        counts.append((length - reach) // steps[k] + 1)
        position_strides.append(image.strides[2 + k] * steps[k])
        tap_strides.append(image.strides[2 + k] * dilations[k])
    shape = (*image.shape[:2], *counts, *taps)
    return image.strided(shape, (*image.strides[:2], *position_strides, *tap_strides))


def _blocks(x: View, axis: int, count: int) -> list[View]:
    size = x.shape[axis] // count
    return [x.sliced(axis, k * size, size) for k in range(count)]


def _correlated(graph: Builder, windows: View, kernel: View) -> View:
    """The result, with the axes: batch, the kernel's output feature, position."""
    shape = (windows.shape[0], kernel.shape[0], *windows.shape[1:])
    tap_axes = range(len(shape) - (kernel.ndim - 2), len(shape))
    windows = windows.broadcast(shape, [0, *range(2, len(shape))])
    kernel = kernel.broadcast(shape, [1, 2, *tap_axes])
    return graph.reduce(Opcode.ADD, graph.mul(windows, kernel), [2, *tap_axes])


RULES: dict[str, Rule] = {"conv_general_dilated": _convolution}
