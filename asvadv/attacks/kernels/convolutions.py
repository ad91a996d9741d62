"""Convolutions with the channels last. Each function gives None where it would gain nothing."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

# In multiplications for each input channel: below that the exchange costs more than it saves.
_MIN_WORK = 2**18
# So many columns of a single channel fill a CPU's vector.
_RUN = 16
_Pair = tuple[int, int]


def _is_worth_it(inputs: Tensor, weight: Tensor, bias: Tensor | None, padding: Any) -> bool:
    trains = weight.requires_grad or (bias is not None and bias.requires_grad)
    is_plain = inputs.ndim == weight.ndim and not isinstance(padding, str) and not trains
    return is_plain and inputs.numel() * weight.numel() >= _MIN_WORK * inputs.shape[1] ** 2


def _pair(sizes: Any) -> _Pair:
    return (sizes, sizes) if isinstance(sizes, int) else (sizes[0], sizes[-1])


def conv2d(
    picture: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    if not _is_worth_it(picture, weight, bias, padding):
        return None
    if picture.shape[1] == 1 and _pair(dilation) == (1, 1):
        return _one_channel(picture, weight, bias, _pair(stride), _pair(padding))
    if picture.stride(1) == 1:
        return None
    picture = picture.contiguous(memory_format=torch.channels_last)
    return F.conv2d(picture, weight, bias, stride, padding, dilation, groups)


def conv1d(
    wavs: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    """Only filters on a waveform gain. Half precision would round a faint change to it away."""
    if not _is_worth_it(wavs, weight, bias, padding) or wavs.shape[1] * _pair(dilation)[0] > 1:
        return None
    sizes = (1, _pair(stride)[0]), (0, _pair(padding)[0])
    with torch.autocast(wavs.device.type, enabled=False):
        made = _one_channel(wavs[:, None].to(weight.dtype), weight[:, None], bias, *sizes)
    return made[:, :, 0].contiguous()


def _one_channel(
    picture: Tensor, weight: Tensor, bias: Tensor | None, stride: _Pair, padding: _Pair
) -> Tensor:
    """A CPU's vectors run along the channels, so a single channel has a very slow gradient.

    Here each run of columns becomes the channels of one column, in the input and in the output.
    """
    hop, taps = stride[1], weight.shape[3]
    width = (picture.shape[3] + 2 * padding[1] - taps) // hop + 1
    # A run that divides the width saves a copy of the output.
    sizes = range(max(1, _RUN // hop), 0, -1)
    run = next((size for size in sizes[: len(sizes) * 3 // 4] if width % size == 0), sizes[0])
    step = run * hop
    reach, runs = -(-(taps + step - hop) // step), -(-width // run)
    shifted = [F.pad(weight[:, 0], (n * hop, reach * step - taps - n * hop)) for n in range(run)]
    kernel = torch.cat(shifted).unflatten(2, (reach, step)).permute(0, 3, 1, 2)
    end = (runs + reach - 1) * step - picture.shape[3] - padding[1]
    columns = F.pad(picture[:, 0], (padding[1], end)).unflatten(2, (-1, step)).permute(0, 3, 1, 2)
    bias = None if bias is None else bias.repeat(run)
    made = F.conv2d(columns, kernel, bias, (stride[0], 1), (padding[0], 0)).permute(0, 2, 3, 1)
    made = made.reshape(*made.shape[:2], runs * run, len(weight))
    return (made if runs * run == width else made[:, :, :width].contiguous()).permute(0, 3, 1, 2)
