"""LCNN-trim-pad (Wang and Yamagishi, 2021), alone and joined with video."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from asvadv.data.audio import SAMPLE_RATE
from asvadv.data.video import FRAME_RATE, frames_in
from asvadv.errors import AsvadvError
from asvadv.features import LFCC
from asvadv.models.clips import Clip, trim_or_tile, video_of
from asvadv.models.mouth_cnn import MouthCNN

# Kernel, channels after max-feature-map at width 32, and what follows: a pool, a BatchNorm.
_LAYERS = (
    (5, 32, "P"),
    (1, 32, "B"),
    (3, 48, "PB"),
    (1, 48, "B"),
    (3, 64, "P"),
    (1, 64, "B"),
    (3, 32, "B"),
    (1, 32, "B"),
    (3, 32, "P"),
)
_LEAST_SECONDS = 0.16  # four pools need 16 frames


class _MaxFeatureMap(nn.Module):
    def forward(self, hidden: Tensor) -> Tensor:
        return torch.maximum(*hidden.chunk(2, dim=1))


class LCNN(nn.Module):
    """The light CNN countermeasure on LFCCs (LCNN-trim-pad; Wang and Yamagishi, 2021).

    It maps ``(batch, samples)`` at 16 kHz to ``(batch, 2)`` logits, bona fide second. A padded
    batch needs its relative lengths as well.

    Arguments
    ---------
    seconds : float
        The length of audio that it takes. A longer input is cut, and a shorter one repeated.
    width : int
        Channels of the first layer; the others follow in proportion.
    dims : int
        The size of the embedding before the last layer.
    dropout : float

    Example
    -------
    >>> LCNN()(torch.randn(2, 12000)).shape
    torch.Size([2, 2])
    """

    def __init__(
        self, seconds: float = 1.0, width: int = 32, dims: int = 64, dropout: float = 0.7
    ) -> None:
        super().__init__()
        if seconds < _LEAST_SECONDS:
            raise AsvadvError(f"the LCNN needs {_LEAST_SECONDS} s or more, not {seconds}")
        self.seconds = seconds
        self.front_end = LFCC()
        self.layers, inputs = nn.Sequential(), 1
        for kernel, channels, after in _LAYERS:
            outputs = max(1, channels * width // 32)
            conv = nn.Conv2d(inputs, 2 * outputs, kernel, padding=kernel // 2)
            self.layers.extend([conv, _MaxFeatureMap()])
            self.layers.extend([nn.MaxPool2d(2)] if "P" in after else [])
            self.layers.extend([nn.BatchNorm2d(outputs, affine=False)] if "B" in after else [])
            inputs = outputs
        frames, bands = self.front_end(torch.zeros(1, round(seconds * SAMPLE_RATE))).shape[1:]
        flat = inputs * (frames // 16) * (bands // 16)
        self.projection = nn.Sequential(
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(flat, 160),
            _MaxFeatureMap(),
            nn.Linear(80, dims),
        )
        self.classifier = nn.Linear(dims, 2)

    def embed(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The ``(batch, dims)`` embeddings that the last layer classifies."""
        features = self.front_end(trim_or_tile(wavs, round(self.seconds * SAMPLE_RATE), lengths))
        return self.projection(self.layers(features[:, None]))

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.classifier(self.embed(wavs, lengths))


class LCNNFusion(nn.Module):
    """An audio-visual countermeasure that classifies an LCNN's and every video frame's embedding.

    This is LCNN-CNN-Fusion of Ramesh 2022.

    Takes ``{"audio": (batch, samples), "video": (batch, frames, 3, height, width)}``: mouth
    crops from 0 to 1, 25 a second. Returns ``(batch, 2)`` logits, bona fide second. ``audio``
    and ``video`` make the two parts, and ``hidden`` is the width of the classifier.

    Example
    -------
    >>> LCNNFusion()({"audio": torch.randn(2, 16000), "video": torch.rand(2, 25, 3, 40, 40)}).shape
    torch.Size([2, 2])
    """

    frame_rate = FRAME_RATE

    def __init__(
        self,
        audio: Callable[[], LCNN] = LCNN,
        video: Callable[[], MouthCNN] = MouthCNN,
        hidden: int = 64,
    ) -> None:
        super().__init__()
        self.audio, self.video = audio(), video()
        self.seconds = self.audio.seconds
        self._frames = frames_in(round(self.seconds * SAMPLE_RATE))
        joined = self.audio.classifier.in_features + self._frames * self.video.dims
        del self.audio.classifier
        self.classifier = nn.Sequential(nn.Linear(joined, hidden), nn.ReLU(), nn.Linear(hidden, 2))

    def forward(self, clip: Clip) -> Tensor:
        seen = self.video(trim_or_tile(video_of(clip), self._frames))
        return self.classifier(torch.cat([self.audio.embed(clip["audio"]), seen.flatten(1)], 1))
