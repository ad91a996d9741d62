"""A padded batch through convolutions, each row as it would go alone.

A ``mask`` is ``(batch, frames)`` booleans, true for a row's own frames, or None with no padding.
The padding may hold any finite values: whatever would read them clears them first.
"""

from torch import Tensor, nn

from asvadv.models.folding import NormalizedConv2d
from asvadv.padding import clear_padding

_Conv = nn.Conv1d | nn.Conv2d


class MaskedBlock(nn.Module):
    """Its ``forward`` takes a mask second, and keeps one frame in ``time_stride``."""

    time_stride = 1


def along_time(size: int | str | tuple[int, ...]) -> int:
    """Of a layer's stride, padding or the like, in which time comes last."""
    return int(size[-1] if isinstance(size, tuple) else size)


def mask_after(conv: _Conv, mask: Tensor | None) -> Tensor | None:
    """The mask of a convolution's output. It is a view, so the device has nothing to do."""
    if mask is None:
        return None
    reach = along_time(conv.dilation) * (along_time(conv.kernel_size) - 1)
    return mask[:, reach - 2 * along_time(conv.padding) :: along_time(conv.stride)]


def cleared_for(conv: _Conv, hidden: Tensor, mask: Tensor | None, axis: int = -1) -> Tensor:
    """Only a convolution that pads its input reads beyond a row's end."""
    return clear_padding(hidden, mask, axis) if along_time(conv.padding) else hidden


def through(
    layer: nn.Module, hidden: Tensor, mask: Tensor | None, axis: int = -1
) -> tuple[Tensor, Tensor | None]:
    """The layer's output and its mask, with time on ``axis``.

    Layers other than convolutions and ``MaskedBlock`` must treat each frame by itself.
    """
    if mask is None:
        return layer(hidden), None
    if isinstance(layer, nn.Sequential):
        for part in layer:
            hidden, mask = through(part, hidden, mask, axis)
        return hidden, mask
    if isinstance(layer, MaskedBlock):
        return layer(hidden, mask), mask[:, :: layer.time_stride]
    conv = layer.conv if isinstance(layer, NormalizedConv2d) else layer
    if isinstance(conv, _Conv):
        return layer(cleared_for(conv, hidden, mask, axis)), mask_after(conv, mask)
    return layer(hidden), mask
