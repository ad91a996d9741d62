"""The networks of Parallel WaveGAN (Yamamoto, Song and Kim, 2020).

Modules have the names that public checkpoints use.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

from asvadv.errors import AsvadvError

_MOST_KEPT = 100_000  # samples


class WaveGenerator(nn.Module):
    """Noise shaped by a mel spectrum.

    ``mels`` is ``(batch, aux_channels, frames + 2 * aux_context_window)``. The result, like
    ``noise``, is ``(batch, 1, frames * hop)``, where ``hop`` is the product of the scales.
    """

    def __init__(
        self,
        layers: int = 30,
        stacks: int = 3,
        kernel_size: int = 3,
        residual_channels: int = 64,
        gate_channels: int = 128,
        skip_channels: int = 64,
        aux_channels: int = 80,
        aux_context_window: int = 2,
        upsample_scales: Sequence[int] = (2, 5, 2, 5, 2),
    ) -> None:
        super().__init__()
        if layers % stacks or gate_channels % 2 or not kernel_size % 2:
            raise AsvadvError("layers must fill the stacks, gate_channels be even, the kernel odd")
        self.settings = {
            "layers": layers,
            "stacks": stacks,
            "kernel_size": kernel_size,
            "residual_channels": residual_channels,
            "gate_channels": gate_channels,
            "skip_channels": skip_channels,
            "aux_channels": aux_channels,
            "aux_context_window": aux_context_window,
            "upsample_scales": list(upsample_scales),
        }
        self.hop = math.prod(upsample_scales)
        self.context = aux_context_window
        self.first_conv = _conv(1, residual_channels)
        self.upsample_net = _Conditioner(aux_channels, aux_context_window, upsample_scales)
        channels = residual_channels, gate_channels, skip_channels, aux_channels
        self.conv_layers = nn.ModuleList(
            _GatedLayer(*channels, kernel_size, 2 ** (number % (layers // stacks)))
            for number in range(layers)
        )
        self.last_conv_layers = nn.Sequential(
            nn.ReLU(), _conv(skip_channels, skip_channels), nn.ReLU(), _conv(skip_channels, 1)
        )

    def forward(self, mels: Tensor, noise: Tensor | None = None) -> Tensor:
        condition = self.upsample_net(mels)
        hidden = self.first_conv(torch.randn_like(condition[:, :1]) if noise is None else noise)
        skips = hidden.new_zeros(())
        # An attack on a long recording would keep half a gigabyte of activations for each second.
        frugal = condition.requires_grad and not self.training and hidden[:, 0].numel() > _MOST_KEPT
        for layer in self.conv_layers:
            run = partial(checkpoint, layer, use_reentrant=False) if frugal else layer
            hidden, skip = run(hidden, condition)
            skips = skips + skip
        return self.last_conv_layers(skips / math.sqrt(len(self.conv_layers)))


class WaveDiscriminator(nn.Module):
    """``(batch, 1, samples)`` to a verdict on each sample, of the same shape: 1 is real.

    Example
    -------
    >>> WaveDiscriminator(layers=3, conv_channels=4)(torch.zeros(2, 1, 100)).shape
    torch.Size([2, 1, 100])
    """

    def __init__(self, layers: int = 10, conv_channels: int = 64) -> None:
        super().__init__()
        self.conv_layers = nn.Sequential()
        for number in range(layers - 1):
            conv = _conv(conv_channels if number else 1, conv_channels, 3, max(1, number))
            self.conv_layers.extend([conv, nn.LeakyReLU(0.2)])
        self.conv_layers.append(_conv(conv_channels, 1, 3))

    def forward(self, wavs: Tensor) -> Tensor:
        return self.conv_layers(wavs)


class _GatedLayer(nn.Module):
    def __init__(
        self, residual: int, gate: int, skip: int, aux: int, kernel: int, dilation: int
    ) -> None:
        super().__init__()
        self.conv = _conv(residual, gate, kernel, dilation)
        self.conv1x1_aux = _conv(aux, gate, bias=False)
        self.conv1x1_out = _conv(gate // 2, residual)
        self.conv1x1_skip = _conv(gate // 2, skip)

    def forward(self, hidden: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        value, gate = (self.conv(hidden) + self.conv1x1_aux(condition)).chunk(2, dim=1)
        gated = value.tanh() * gate.sigmoid()
        return (hidden + self.conv1x1_out(gated)) * math.sqrt(0.5), self.conv1x1_skip(gated)


class _Conditioner(nn.Module):
    def __init__(self, channels: int, context: int, scales: Sequence[int]) -> None:
        super().__init__()
        self.conv_in = _conv(channels, channels, 2 * context + 1, bias=False, padded=False)
        self.upsample = _Upsampler(scales)

    def forward(self, mels: Tensor) -> Tensor:
        return self.upsample(self.conv_in(mels))


class _Upsampler(nn.Module):
    """For each scale, frames are repeated and then smoothed by a learnt filter along time."""

    def __init__(self, scales: Sequence[int]) -> None:
        super().__init__()
        self.scales = list(scales)
        self.up_layers = nn.ModuleDict()
        for number, scale in enumerate(scales):
            smoother = nn.Conv2d(1, 1, (1, 2 * scale + 1), bias=False)
            nn.init.constant_(smoother.weight, 1 / (2 * scale + 1))
            self.up_layers[str(2 * number + 1)] = weight_norm(smoother)

    def forward(self, frames: Tensor) -> Tensor:
        for scale, smoother in zip(self.scales, self.up_layers.values(), strict=True):
            # Each of a frame's new samples mixes that frame and its two neighbours. As a matrix
            # product this is many times faster than a one-channel convolution.
            reached = torch.arange(2 * scale + 1) + torch.arange(scale)[:, None]
            picks = F.one_hot(reached // scale, 3).to(frames)
            mixture = cast(Tensor, smoother.weight).flatten() @ picks
            frames = (F.pad(frames, (1, 1)).unfold(2, 3, 1) @ mixture.T).flatten(2)
        return frames


def _conv(
    inputs: int,
    outputs: int,
    kernel: int = 1,
    dilation: int = 1,
    *,
    bias: bool = True,
    padded: bool = True,
) -> nn.Module:
    padding = padded * dilation * (kernel // 2)
    conv = nn.Conv1d(inputs, outputs, kernel, padding=padding, dilation=dilation, bias=bias)
    nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
    if conv.bias is not None:
        nn.init.zeros_(conv.bias)
    return weight_norm(conv)
