"""The quarter-width SE-ResNet34 that Wu 2022 attacks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from asvadv.features import LogMel
from asvadv.models.encoder import Encoder, pooled_statistics
from asvadv.models.folding import NormalizedConv2d
from asvadv.models.masking import through
from asvadv.models.spectrogram import as_picture, initialize
from asvadv.models.squeeze_excitation import GatedBlock

_STRIDES = (1, 2, 2, 1)


class SpeakerResNet(Encoder):
    """The speaker encoder that Wu 2022 attacks: by default, a quarter-width SE-ResNet34.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    Arguments
    ---------
    front_end : module, optional
        It gives ``(batch, frames, bands)`` features; 64 log-mels by default.
    normalize : "standard", "mean" or "none"
        What to remove from each band of an utterance: mean and variance, mean, or nothing.
    channels, blocks : four ints each
    dims : int

    Example
    -------
    >>> import torch
    >>> model = SpeakerResNet()
    >>> model(torch.randn(2, 16000)).shape
    torch.Size([2, 256])
    >>> sum(weights.numel() for weights in model.parameters())
    1436822
    """

    def __init__(
        self,
        front_end: nn.Module | None = None,
        normalize: str = "standard",
        channels: Sequence[int] = (16, 32, 64, 128),
        blocks: Sequence[int] = (3, 4, 6, 3),
        dims: int = 256,
    ) -> None:
        super().__init__(front_end or LogMel.for_verification(64), normalize)
        width = channels[0]
        self.stem = nn.Sequential(NormalizedConv2d(1, width, 7, (2, 1)), nn.ReLU(inplace=True))
        self.blocks = nn.Sequential()
        for outputs, count, stride in zip(channels, blocks, _STRIDES, strict=True):
            for number in range(count):
                self.blocks.append(_block(width, outputs, 1 if number else stride))
                width = outputs
        self.attention = nn.Sequential(
            nn.Conv1d(width, width, 1), nn.Tanh(), nn.Conv1d(width, 1, 1, bias=False)
        )
        self.projection = nn.Linear(2 * width, dims)
        initialize(self)

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        hidden, mask = through(self.stem, as_picture(features), mask)
        hidden, mask = through(self.blocks, hidden, mask)
        hidden = hidden.mean(2)
        scores = self.attention(hidden)
        if mask is not None:
            scores = scores.masked_fill(~mask[:, None], -torch.inf)
        return self.projection(pooled_statistics(hidden, scores.softmax(2)))


def _block(inputs: int, outputs: int, stride: int) -> GatedBlock:
    residual = nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False),
        nn.ReLU(inplace=True),
        nn.BatchNorm2d(outputs),
        NormalizedConv2d(outputs, outputs, 3),
    )
    return GatedBlock(residual, inputs, outputs, stride, reduction=8, bias=True)
