"""The 8-layer speaker identification CNN of Jati 2021 and Pal 2021."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features import LogMel
from asvadv.models.folding import fold
from asvadv.models.masking import mask_after
from asvadv.padding import clear_padding, frame_mask, masked_mean, shortest_known

# (channels, padding, max-pool after) of layers 2 to 8.
_LAYERS = (
    (64, 1, True),
    (128, 1, False),
    (128, 1, False),
    (128, 1, True),
    (128, 1, False),
    (64, 1, True),
    (32, 0, False),
)
_LEAST_FRAMES = 24


class SpeakerCNN(nn.Module):
    """The 8-layer CNN for speaker identification of Jati 2021 and Pal 2021.

    Takes ``(batch, samples)`` floats at 16 kHz, a quarter of a second or more, and
    optional relative lengths. Returns ``(batch, n_classes)`` logits. In eval mode an
    utterance gets the same logits alone and in a padded batch.

    Arguments
    ---------
    n_classes : int
        Number of speakers.
    front_end : LogMel, optional
        By default it has 32 bands, as in Pal 2021.
    pooling : "max" or "mean"
        The pooling over time. Pal 2021 takes the maximum, which an attack can set in one frame.

    Example
    -------
    >>> model = SpeakerCNN(n_classes=251).eval()
    >>> model(torch.zeros(2, 16000), torch.tensor([1.0, 0.5])).shape
    torch.Size([2, 251])
    """

    pooling = "max"  # for a model that was pickled without it

    def __init__(
        self, n_classes: int, front_end: LogMel | None = None, pooling: str = "max"
    ) -> None:
        super().__init__()
        if pooling not in ("max", "mean"):
            raise AsvadvError(f"pooling must be max or mean, not {pooling!r}")
        self.pooling = pooling
        self.front_end = front_end or LogMel()
        self.smoother = _Smoother(self.front_end.n_mels)
        self.blocks = nn.ModuleList()
        channels = self.front_end.n_mels
        for width, padding, pool in _LAYERS:
            self.blocks.append(_Block(channels, width, padding, pool))
            channels = width
        self.classifier = nn.Linear(channels, n_classes)

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        if self.training and lengths is not None:  # a corpus's short utterances are worth a wait
            lengths = torch.as_tensor(lengths).cpu()
        shortest = shortest_known(lengths, wavs)
        if self.front_end.count_frames(shortest) < _LEAST_FRAMES:
            raise AsvadvError(
                f"an utterance of {shortest} samples is too short: "
                f"SpeakerCNN needs {_LEAST_FRAMES} frames"
            )
        mask = frame_mask(self.front_end.count_frames, lengths, wavs)
        features = self.front_end(wavs, lengths)
        # (batch, channels, 1, time), channels last: faster than Conv1d's layout.
        hidden = features.unsqueeze(1).permute(0, 3, 1, 2)
        hidden = self.smoother(clear_padding(hidden, mask))
        for block in self.blocks:
            hidden, mask = block(clear_padding(hidden, mask), mask)
        if self.pooling == "mean":
            return self.classifier(masked_mean(hidden[:, :, 0], mask, 2))
        # After a ReLU nothing is below zero, so cleared padding cannot win the maximum.
        return self.classifier(clear_padding(hidden, mask).amax(dim=(2, 3)))


class _Smoother(nn.Module):
    """Layer 1: a one-channel 5x5 convolution over bands and time, and BatchNorm.

    One-channel convolutions are slow, so the kernel is spread into a banded matrix
    and applied along time, with the bands as channels.
    """

    bands: Tensor

    def __init__(self, n_mels: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 5, padding=2)
        self.norm = nn.BatchNorm2d(1)
        offset = torch.arange(n_mels) - torch.arange(n_mels)[:, None]
        bands = offset[..., None] == torch.arange(-2, 3)
        self.register_buffer("bands", bands.float(), persistent=False)

    def forward(self, hidden: Tensor) -> Tensor:
        weight, bias = self.conv.weight, self.conv.bias
        if not self.norm.training:
            weight, bias = fold(self.conv, self.norm)
        assert bias is not None
        banded = (self.bands @ weight[0, 0]).unsqueeze(2)
        hidden = F.conv2d(hidden, banded, bias.repeat(len(banded)), padding=(0, 2))
        if not self.norm.training:
            return hidden
        return self.norm(hidden.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class _Block(nn.Module):
    """Convolution along time, BatchNorm, ReLU and an optional max-pool."""

    def __init__(self, in_channels: int, channels: int, padding: int, pool: bool) -> None:
        super().__init__()
        self.conv = nn.Conv2d(in_channels, channels, (1, 3), padding=(0, padding))
        self.norm = nn.BatchNorm2d(channels)
        self.pool = pool

    def forward(self, hidden: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.norm.training:
            hidden = self.norm(self.conv(hidden))
        else:
            hidden = F.conv2d(hidden, *fold(self.conv, self.norm), padding=self.conv.padding)
        mask = mask_after(self.conv, mask)
        if self.pool:
            hidden = F.max_pool2d(hidden, (1, 2))
            mask = None if mask is None else mask[:, 1::2]
        return F.relu(hidden, inplace=True), mask
