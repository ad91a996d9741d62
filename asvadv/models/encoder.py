"""What the speaker encoders share."""

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.padding import each_alone

_VARIANCE_FLOOR = 1e-5


class Encoder(nn.Module):
    """``(batch, samples)`` at 16 kHz and optional relative lengths, to ``(batch, dims)``.

    ``normalize`` acts on each band of each utterance: "mean" removes its mean, "standard"
    its variance too, and "none" leaves the bands to one BatchNorm.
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

    def embed(self, features: Tensor) -> Tensor:
        """``(batch, bands, frames)``, with no padding, to ``(batch, dims)``."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.cat(each_alone(lambda part: self.embed(self._features(part)), wavs, lengths))

    def _features(self, wavs: Tensor) -> Tensor:
        features = self.front_end(wavs).transpose(1, 2)
        if self.input_norm is not None:
            return self.input_norm(features)
        centred = features - features.mean(2, keepdim=True)
        if self.normalize == "mean":
            return centred
        return centred * (centred.square().mean(2, keepdim=True) + _VARIANCE_FLOOR).rsqrt()


def pooled_statistics(hidden: Tensor, weights: Tensor | None = None) -> Tensor:
    """Mean and deviation over the frames of ``(batch, channels, frames)``; weights sum to 1."""

    def average(values: Tensor) -> Tensor:
        return values.mean(2) if weights is None else (values * weights).sum(2)

    mean = average(hidden)
    variance = average((hidden - mean[..., None]).square())
    return torch.cat([mean, variance.clamp_min(_VARIANCE_FLOOR).sqrt()], dim=1)
