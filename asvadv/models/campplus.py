"""CAM++ (Wang and others, 2023). The parts have the names of the published checkpoints.

After the head, tensors are ``(batch, frames, channels)``: most layers are then one matrix product.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.features.kaldi_fbank import KaldiFbank
from asvadv.models.fbank_encoder import FbankEncoder
from asvadv.models.masking import MaskedBlock, through
from asvadv.models.residual import ResidualBlock, normalized, square_conv
from asvadv.padding import clear_padding, masked_deviation, masked_mean

_HEAD_CHANNELS, _SEGMENT_FRAMES, _DILATIONS = 32, 100, (1, 2, 2)


class CAMPlusPlus(FbankEncoder):
    """The CAM++ speaker encoder (Wang and others, 2023).

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    The defaults are 3D-Speaker's, on its own fbank with each band's mean removed.

    Arguments
    ---------
    layers : three ints
        The number of layers in each dense block.
    channels, growth, bottleneck : int
        The channels before the first block, those that each layer adds, and those inside a layer.
    variance_offset : float
        Added to the variance over frames, before its root. WeSpeaker's is 1e-7.
    last_relu : bool
        Whether a ReLU follows the embedding, as in the package senko and not in 3D-Speaker.

    Example
    -------
    >>> CAMPlusPlus(layers=[1, 1, 1])(torch.randn(2, 8000)).shape
    torch.Size([2, 192])
    """

    def __init__(
        self,
        dims: int = 192,
        layers: Sequence[int] = (12, 24, 16),
        channels: int = 128,
        growth: int = 32,
        bottleneck: int = 128,
        variance_offset: float = 0.0,
        front_end: KaldiFbank | None = None,
        last_relu: bool = False,
    ) -> None:
        super().__init__(front_end or KaldiFbank(remove_mean=True))
        self.last_relu = last_relu
        self.head = _Head()
        first = _Conv(_HEAD_CHANNELS * -(-self.bands // 8), channels, 5, 2, 2, bias=False)
        parts: dict[str, nn.Module] = {"tdnn": _named(linear=first, nonlinear=_nonlinear(channels))}
        for block, (count, dilation) in enumerate(zip(layers, _DILATIONS, strict=True), 1):
            widths = range(channels, channels + count * growth, growth)
            dense = _DenseBlock(_DenseLayer(each, bottleneck, growth, dilation) for each in widths)
            channels += count * growth
            halve = _Conv(channels, channels // 2, 1, bias=False)
            parts[f"block{block}"] = dense
            parts[f"transit{block}"] = _named(nonlinear=_nonlinear(channels), linear=halve)
            channels //= 2
        self.xvector = _named(
            **parts,
            out_nonlinear=_nonlinear(channels),
            stats=_Statistics(variance_offset),
            dense=_named(
                linear=_Conv(2 * channels, dims, 1, bias=False),
                nonlinear=_named(batchnorm=_BatchNorm(dims, affine=False)),
            ),
        )

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        embeddings, _ = through(self.xvector, self.head(features, mask), mask, axis=1)
        return embeddings.relu() if self.last_relu else embeddings


def _named(**parts: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(parts))


def _nonlinear(channels: int) -> nn.Sequential:
    return _named(batchnorm=_BatchNorm(channels), relu=nn.ReLU())


class _BatchNorm(nn.BatchNorm1d):
    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.flatten(0, -2)).view_as(input)


class _Conv(nn.Conv1d):
    def forward(self, input: Tensor) -> Tensor:
        if self.kernel_size == (1,):
            return F.linear(input, self.weight[..., 0], self.bias)
        # As a picture of one row with its channels last, the input needs no copy.
        picture, kernel = input.unsqueeze(1).permute(0, 3, 1, 2), self.weight.unsqueeze(2)
        sizes = (1, *self.stride), (0, int(self.padding[0])), (1, *self.dilation)
        return F.conv2d(picture, kernel, self.bias, *sizes).permute(0, 2, 3, 1).squeeze(1)


class _Head(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        width = _HEAD_CHANNELS
        self.conv1, self.bn1 = square_conv(1, width, 3), nn.BatchNorm2d(width)
        self.layer1, self.layer2 = (
            nn.Sequential(ResidualBlock(width, width, (2, 1)), ResidualBlock(width, width, 1))
            for _ in range(2)
        )
        self.conv2, self.bn2 = square_conv(width, width, 3, (2, 1)), nn.BatchNorm2d(width)

    def forward(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        # The strides are over bands alone, so one mask serves throughout.
        hidden = normalized(self.conv1, self.bn1, clear_padding(features, mask)[:, None]).relu()
        for layer in self.layer1, self.layer2:
            hidden, _ = through(layer, hidden, mask)
        hidden = normalized(self.conv2, self.bn2, clear_padding(hidden, mask)).relu()
        return hidden.flatten(1, 2).transpose(1, 2)


class _Segments(NamedTuple):
    """Matrices from frames to each segment's context, and from segments back to their frames."""

    to_context: Tensor
    to_frames: Tensor

    @classmethod
    def of(cls, hidden: Tensor, mask: Tensor | None) -> "_Segments":
        """A context is the segment's mean plus the utterance's."""
        own = torch.arange(hidden.shape[1], device=hidden.device) // _SEGMENT_FRAMES
        members = (own[::_SEGMENT_FRAMES, None] == own).float().expand(hidden.shape[0], -1, -1)
        counted = clear_padding(members, mask)
        means = F.normalize(counted, 1, 2) + F.normalize(counted.sum(1, keepdim=True), 1, 2)
        return cls(means.to(hidden.dtype), members.mT.to(hidden.dtype).contiguous())


class _DenseBlock(MaskedBlock):
    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        for number, layer in enumerate(layers, 1):
            self.add_module(f"tdnnd{number}", layer)

    def forward(self, hidden: Tensor, mask: Tensor | None = None) -> Tensor:
        segments = _Segments.of(hidden, mask)
        for layer in self.children():
            hidden = torch.cat([hidden, layer(hidden, segments, mask)], 2)
        return hidden


class _DenseLayer(nn.Module):
    def __init__(self, inputs: int, bottleneck: int, growth: int, dilation: int) -> None:
        super().__init__()
        self.nonlinear1, self.linear1 = _nonlinear(inputs), _Conv(inputs, bottleneck, 1, bias=False)
        self.nonlinear2 = _nonlinear(bottleneck)
        self.cam_layer = _ContextAwareMask(bottleneck, growth, dilation)

    def forward(self, hidden: Tensor, segments: _Segments, mask: Tensor | None) -> Tensor:
        hidden = self.nonlinear2(self.linear1(self.nonlinear1(hidden)))
        return self.cam_layer(clear_padding(hidden, mask, 1), segments)


class _ContextAwareMask(nn.Module):
    def __init__(self, inputs: int, outputs: int, dilation: int) -> None:
        super().__init__()
        self.linear_local = _Conv(inputs, outputs, 3, 1, dilation, dilation, bias=False)
        self.linear1, self.linear2 = _Conv(inputs, inputs // 2, 1), _Conv(inputs // 2, outputs, 1)

    def forward(self, hidden: Tensor, segments: _Segments) -> Tensor:
        # The gate is the same throughout a segment, so it is computed once for each.
        gate = self.linear2(self.linear1(segments.to_context.bmm(hidden)).relu()).sigmoid()
        return self.linear_local(hidden) * segments.to_frames.bmm(gate)


class _Statistics(MaskedBlock):
    def __init__(self, offset: float) -> None:
        super().__init__()
        self.offset = offset

    def forward(self, hidden: Tensor, mask: Tensor | None = None) -> Tensor:
        deviation = masked_deviation(hidden, mask, 1, self.offset)
        return torch.cat([masked_mean(hidden, mask, 1), deviation], 1)
