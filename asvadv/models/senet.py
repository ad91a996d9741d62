"""The squeeze-and-excitation ResNet of ASSERT (Lai, Chen, Villalba and Dehak, 2019)."""

from collections.abc import Sequence

from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.models.folding import NormalizedConv2d
from asvadv.models.spectrogram import as_picture, initialize
from asvadv.models.squeeze_excitation import GatedBlock

_BLOCKS = {12: (1, 2, 3, 1), 34: (3, 4, 6, 3)}


class SENet(nn.Module):
    """The squeeze-and-excitation ResNet countermeasure of ASSERT (Lai and others, 2019).

    It maps ``(batch, frames, bins)`` spectra to ``(batch, n_classes)`` logits.

    Arguments
    ---------
    n_classes : int
    depth : 12 or 34
    channels : four ints
        The channels of the four stages; each but the first halves time and frequency.

    Example
    -------
    >>> import torch
    >>> model = SENet(depth=12)
    >>> model(torch.zeros(2, 600, 257)).shape
    torch.Size([2, 2])
    >>> sum(weights.numel() for weights in model.parameters())
    478546
    """

    def __init__(
        self, n_classes: int = 2, depth: int = 12, channels: Sequence[int] = (16, 32, 64, 128)
    ) -> None:
        super().__init__()
        if depth not in _BLOCKS:
            raise AsvadvError(f"SENet's depth must be 12 or 34, not {depth!r}")
        if len(channels) != 4:
            raise AsvadvError(f"SENet needs the channels of four stages, not {list(channels)}")
        width = channels[0]
        self.stem = nn.Sequential(
            NormalizedConv2d(1, width, 7, 2), nn.MaxPool2d(3, 2, padding=1), nn.ReLU(inplace=True)
        )
        self.blocks = nn.Sequential()
        for stage, (count, outputs) in enumerate(zip(_BLOCKS[depth], channels, strict=True)):
            for number in range(count):
                self.blocks.append(_block(width, outputs, 2 if stage and not number else 1))
                width = outputs
        self.classifier = nn.Linear(width, n_classes)
        initialize(self)

    def forward(self, features: Tensor) -> Tensor:
        return self.classifier(self.blocks(self.stem(as_picture(features))).mean((2, 3)))


def _block(inputs: int, outputs: int, stride: int) -> GatedBlock:
    residual = nn.Sequential(
        NormalizedConv2d(inputs, outputs, 3, stride),
        nn.ReLU(inplace=True),
        NormalizedConv2d(outputs, outputs, 3),
    )
    return GatedBlock(residual, inputs, outputs, stride, reduction=16, bias=False)
