"""The x-vector network (Snyder and others, 2018), in the layout of Kaldi's recipe."""

from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features import LogMel
from asvadv.models.encoder import Encoder, pooled_statistics
from asvadv.models.masking import through

_KERNELS_AND_DILATIONS = ((5, 1), (3, 2), (3, 3), (1, 1), (1, 1))
_FRAMES_LOST = 14


class XVector(Encoder):
    """The x-vector speaker encoder (Snyder and others, 2018), in the layout of Kaldi's recipe.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to ``(batch, dims)``.

    Unlike SpeechBrain's, it adds no noise, so an utterance always has the same embedding.

    Arguments
    ---------
    front_end, normalize
        As in ``SpeakerResNet``; 30 log-mels by default.
    channels : int
        The channels of the first four layers.
    pooled_channels : int
        The channels of the fifth, whose mean and deviation are projected.
    dims : int

    Example
    -------
    >>> import torch
    >>> XVector()(torch.randn(2, 16000)).shape
    torch.Size([2, 512])
    """

    def __init__(
        self,
        front_end: nn.Module | None = None,
        normalize: str = "mean",
        channels: int = 512,
        pooled_channels: int = 1500,
        dims: int = 512,
    ) -> None:
        super().__init__(front_end or LogMel.for_verification(30), normalize)
        self.layers = nn.Sequential()
        widths = [self.bands, *[channels] * 4, pooled_channels]
        for number, (kernel, dilation) in enumerate(_KERNELS_AND_DILATIONS):
            inputs, outputs = widths[number : number + 2]
            conv = nn.Conv1d(inputs, outputs, kernel, dilation=dilation)
            self.layers.extend([conv, nn.ReLU(inplace=True), nn.BatchNorm1d(outputs)])
        self.projection = nn.Linear(2 * pooled_channels, dims)

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        self._check_frames(features.shape[2])
        hidden, mask = through(self.layers, features, mask)
        return self.projection(pooled_statistics(hidden, mask=mask))

    def _check_frames(self, frames: int) -> None:
        if frames <= _FRAMES_LOST:
            raise AsvadvError(
                f"an utterance of {frames} frames is too short: "
                f"the x-vector needs {_FRAMES_LOST + 1}"
            )
