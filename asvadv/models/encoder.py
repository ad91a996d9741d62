"""What the speaker encoders share."""

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features import KaldiFbank, LogMel
from asvadv.padding import each_alone, frame_mask, masked_mean, shortest_known

_VARIANCE_FLOOR = 1e-5


class Encoder(nn.Module):
    """``(batch, samples)`` at 16 kHz and optional relative lengths, to ``(batch, dims)``.

    ``normalize`` acts on each band of each utterance: "mean" removes its mean, "standard"
    its variance too, and "none" leaves the bands to one BatchNorm. In eval mode a padded batch
    stays whole, if the front end is a ``LogMel`` or a ``KaldiFbank``.
    """

    def __init__(self, front_end: nn.Module, normalize: str) -> None:
        super().__init__()
        if normalize not in ("none", "mean", "standard"):
            raise AsvadvError(f"normalize must be none, mean or standard, not {normalize!r}")
        self.front_end = front_end
        self.normalize = normalize
        with torch.no_grad():
            self.bands = front_end(torch.zeros(1, 16000)).shape[2]
        self.input_norm = nn.BatchNorm1d(self.bands) if normalize == "none" else None

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        """``(batch, bands, frames)``, and a mask if they are padded, to ``(batch, dims)``."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        # In training BatchNorm would count the padding; and only our front ends tell their frames.
        if self.training or not isinstance(self.front_end, LogMel | KaldiFbank):
            parts = each_alone(lambda part: self.embed(self._features(part)), wavs, lengths)
            return torch.cat(parts)
        mask = frame_mask(self.front_end.count_frames, lengths, wavs)
        if mask is None:
            return self.embed(self._features(wavs))
        self._check_frames(self.front_end.count_frames(shortest_known(lengths, wavs)))
        return self.embed(self._normalized(self.front_end(wavs, lengths), mask), mask)

    def _check_frames(self, frames: int) -> None:
        """Refuses an utterance of so few frames that the layers would leave none."""

    def _features(self, wavs: Tensor) -> Tensor:
        return self._normalized(self.front_end(wavs), None)

    def _normalized(self, features: Tensor, mask: Tensor | None) -> Tensor:
        features = features.transpose(1, 2)
        if self.input_norm is not None:
            return self.input_norm(features)
        centred = features - masked_mean(features, mask, 2, keepdim=True)
        if self.normalize == "mean":
            return centred
        variance = masked_mean(centred.square(), mask, 2, keepdim=True)
        return centred * (variance + _VARIANCE_FLOOR).rsqrt()


def pooled_statistics(
    hidden: Tensor, weights: Tensor | None = None, mask: Tensor | None = None
) -> Tensor:
    """Mean and deviation over the frames of ``(batch, channels, frames)``.

    ``weights`` sum to 1. Without them, the frames of the ``mask`` count alike.
    """

    def average(values: Tensor) -> Tensor:
        return masked_mean(values, mask, 2) if weights is None else (values * weights).sum(2)

    mean = average(hidden)
    variance = average((hidden - mean[..., None]).square())
    return torch.cat([mean, variance.clamp_min(_VARIANCE_FLOOR).sqrt()], dim=1)
