"""Residual blocks with the names that WeSpeaker's and 3D-Speaker's checkpoints give them."""

from typing import Any

import torch
from torch import Tensor, nn

from asvadv.models.folding import conv_then_norm
from asvadv.models.masking import MaskedBlock, along_time, cleared_for, mask_after

Stride = int | tuple[int, int]


def square_conv(inputs: int, outputs: int, kernel: int, stride: Stride = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)


def normalized(conv: nn.Conv2d, norm: nn.BatchNorm2d, hidden: Tensor) -> Tensor:
    """``norm(conv(hidden))`` with channels last, which is the quicker layout."""
    return conv_then_norm(conv, norm, hidden).contiguous(memory_format=torch.channels_last)


class ResidualBlock(MaskedBlock):
    """Two 3 x 3 convolutions; or a bottleneck, whose output is four times its ``width``."""

    def __init__(self, inputs: int, width: int, stride: Stride, bottleneck: bool = False) -> None:
        super().__init__()
        self.outputs = 4 * width if bottleneck else width
        sizes: list[tuple[int, int, int, Stride]] = [
            (inputs, width, 3, stride),
            (width, width, 3, 1),
        ]
        if bottleneck:
            sizes = [(inputs, width, 1, 1), (width, width, 3, stride), (width, self.outputs, 1, 1)]
        self.depth, self.time_stride = len(sizes), along_time(stride)
        for number, each in enumerate(sizes, 1):
            self.add_module(f"conv{number}", square_conv(*each))
            self.add_module(f"bn{number}", nn.BatchNorm2d(each[1]))
        self.shortcut: Any = nn.ModuleList()
        if stride != 1 or inputs != self.outputs:
            self.shortcut.append(square_conv(inputs, self.outputs, 1, stride))
            self.shortcut.append(nn.BatchNorm2d(self.outputs))

    def forward(self, picture: Tensor, mask: Tensor | None = None) -> Tensor:
        hidden = picture
        for number in range(1, self.depth + 1):
            conv, norm = getattr(self, f"conv{number}"), getattr(self, f"bn{number}")
            hidden = cleared_for(conv, hidden.relu() if number > 1 else hidden, mask)
            hidden, mask = normalized(conv, norm, hidden), mask_after(conv, mask)
        if self.shortcut:
            conv, norm = self.shortcut
            picture = normalized(conv, norm, picture)
        return (hidden + picture).relu_()
