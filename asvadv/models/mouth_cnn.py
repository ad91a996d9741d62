"""The video model of Ramesh 2022, Table 4.2."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn


class MouthCNN(nn.Module):
    """The CNN of Ramesh 2022 that embeds each frame of a video's mouth crops.

    It maps ``(batch, frames, 3, height, width)``, with values from 0 to 1, to
    ``(batch, frames, dims)``.

    Arguments
    ---------
    channels : list of int
        A depthwise-separable convolution for each, 3x3 with stride 2.
    dims : int
    size : int
        Crops of another size are scaled to so many pixels.

    Example
    -------
    >>> import torch
    >>> MouthCNN()(torch.rand(2, 5, 3, 160, 160)).shape
    torch.Size([2, 5, 256])
    """

    def __init__(
        self,
        channels: Sequence[int] = (64, 64, 128, 128, 256, 256),
        dims: int = 256,
        size: int = 160,
    ) -> None:
        super().__init__()
        self.dims = dims
        self.size = size
        self.layers = nn.Sequential(nn.BatchNorm2d(3))
        width, side = 3, size
        for outputs in channels:
            depthwise = nn.Conv2d(width, width, 3, 2, 1, groups=width, bias=False)
            pointwise = nn.Conv2d(width, outputs, 1, bias=False)
            self.layers.extend([depthwise, pointwise, nn.BatchNorm2d(outputs), nn.ReLU()])
            width, side = outputs, (side + 1) // 2
        self.projection = nn.Linear(width * side**2, dims)

    def forward(self, video: Tensor) -> Tensor:
        frames = video.flatten(0, 1)
        if frames.shape[2:] != (self.size, self.size):
            frames = F.interpolate(frames, (self.size, self.size), mode="bilinear", antialias=True)
        return self.projection(self.layers(frames).flatten(1)).unflatten(0, video.shape[:2])
