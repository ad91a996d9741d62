"""A residual network for faces."""

from collections.abc import Sequence

from torch import Tensor, nn

from asvadv.models.folding import NormalizedConv2d
from asvadv.models.squeeze_excitation import GatedBlock


class FaceResNet(nn.Module):
    """A residual network that embeds a video's face crops.

    It maps ``(batch, frames, 3, height, width)``, with values from 0 to 1, to ``(batch, dims)``.
    The frames' features are averaged. The defaults are an SE-ResNet18.

    Arguments
    ---------
    channels, blocks : lists of int
        The channels and the number of blocks in each stage. Every stage halves the picture.
    dims : int

    Example
    -------
    >>> import torch
    >>> FaceResNet()(torch.rand(2, 3, 3, 160, 160)).shape
    torch.Size([2, 512])
    """

    def __init__(
        self,
        channels: Sequence[int] = (64, 128, 256, 512),
        blocks: Sequence[int] = (2, 2, 2, 2),
        dims: int = 512,
    ) -> None:
        super().__init__()
        width = channels[0]
        self.layers = nn.Sequential(NormalizedConv2d(3, width, 5, 2), nn.ReLU())
        for outputs, count in zip(channels, blocks, strict=True):
            for stride in [2] + [1] * (count - 1):
                first, second = (
                    NormalizedConv2d(width, outputs, 3, stride),
                    NormalizedConv2d(outputs, outputs, 3),
                )
                residual = nn.Sequential(first, nn.ReLU(), second)
                block = GatedBlock(residual, width, outputs, stride, reduction=16, bias=True)
                self.layers.append(block)
                width = outputs
        self.projection = nn.Linear(width, dims)

    def forward(self, video: Tensor) -> Tensor:
        features = self.layers(video.flatten(0, 1) - 0.5).mean((2, 3))
        return self.projection(features.unflatten(0, video.shape[:2]).mean(1))
