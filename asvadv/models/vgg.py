"""The VGG of Wu 2020, Table 1."""

from torch import Tensor, nn

from asvadv.models.folding import NormalizedConv2d
from asvadv.models.spectrogram import as_picture, initialize

# For each stage: its channels as a multiple of the width, and its convolutions.
_STAGES = ((1, 1), (2, 1), (4, 2), (8, 2), (8, 2))
_POOLED = 7


class VGG(nn.Module):
    """The VGG countermeasure of Wu 2020, from ``(batch, frames, bins)`` spectra to logits.

    It returns ``(batch, n_classes)``. Frames and bins must each be 32 or more. The defaults are
    that paper's sizes.

    Arguments
    ---------
    n_classes : int
    width : int
        Channels of the first convolution; they double three times.
    hidden : int
        Units of the two hidden linear layers.
    batch_norm : bool
        Whether BatchNorm follows each convolution. It changes no shape.
    dropout : float
        After each hidden linear layer.

    Example
    -------
    >>> import torch
    >>> VGG(width=4, hidden=32)(torch.zeros(2, 600, 257)).shape
    torch.Size([2, 2])
    """

    def __init__(
        self,
        n_classes: int = 2,
        width: int = 64,
        hidden: int = 4096,
        batch_norm: bool = False,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        self.convolutions = nn.Sequential()
        channels = 1
        for multiple, count in _STAGES:
            for number in range(1, count + 1):
                inputs, channels = channels, multiple * width
                self.convolutions.append(
                    NormalizedConv2d(inputs, channels, 3)
                    if batch_norm
                    else nn.Conv2d(inputs, channels, 3, padding=1)
                )
                if number == count:  # pooling commutes with ReLU, and leaves it less to do
                    self.convolutions.append(nn.MaxPool2d(2))
                self.convolutions.append(nn.ReLU(inplace=True))
        self.pool = nn.AdaptiveAvgPool2d(_POOLED)
        self.classifier = nn.Sequential(
            nn.Flatten(),
            *(nn.Linear(channels * _POOLED**2, hidden), nn.ReLU(), nn.Dropout(dropout)),
            *(nn.Linear(hidden, hidden), nn.ReLU(), nn.Dropout(dropout)),
            nn.Linear(hidden, n_classes),
        )
        initialize(self)

    def forward(self, features: Tensor) -> Tensor:
        picture = as_picture(features, least=2 ** len(_STAGES))
        return self.classifier(self.pool(self.convolutions(picture)))
