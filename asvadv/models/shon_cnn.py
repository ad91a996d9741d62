"""The 1D-CNN speaker encoder of Shon, Tang and Glass (2018)."""

from torch import Tensor, nn

from asvadv.features import LogMel
from asvadv.models.encoder import Encoder
from asvadv.models.masking import through
from asvadv.padding import masked_mean

_KERNELS_AND_STRIDES = ((5, 1), (7, 2), (1, 1), (1, 1))


class ShonCNN(Encoder):
    """The 1D-CNN speaker encoder of Shon, Tang and Glass (2018).

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    Arguments
    ---------
    front_end, normalize
        As in ``SpeakerResNet``; 40 log-mels by default.
    channels : int
        The channels of the first three layers.
    pooled_channels : int
        The channels of the fourth, which is averaged over time, and of the linear layer after it.
    dims : int

    Example
    -------
    >>> import torch
    >>> ShonCNN()(torch.randn(2, 16000)).shape
    torch.Size([2, 600])
    """

    def __init__(
        self,
        front_end: nn.Module | None = None,
        normalize: str = "mean",
        channels: int = 1000,
        pooled_channels: int = 1500,
        dims: int = 600,
    ) -> None:
        super().__init__(front_end or LogMel.for_verification(40), normalize)
        self.layers = nn.Sequential()
        widths = [self.bands, *[channels] * 3, pooled_channels]
        for number, (kernel, stride) in enumerate(_KERNELS_AND_STRIDES):
            inputs, outputs = widths[number : number + 2]
            conv = nn.Conv1d(inputs, outputs, kernel, stride, kernel // 2)
            self.layers.extend([conv, nn.BatchNorm1d(outputs), nn.ReLU(inplace=True)])
        self.projection = nn.Sequential(
            nn.Linear(pooled_channels, pooled_channels),
            nn.BatchNorm1d(pooled_channels),
            nn.Linear(pooled_channels, dims),
        )

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        hidden, mask = through(self.layers, features, mask)
        return self.projection(masked_mean(hidden, mask, 2))
