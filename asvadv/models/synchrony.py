"""How well a sound fits the lips, frame by frame (after SyncNet: Chung and Zisserman, 2016)."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# Cosines are divided by it before a softmax.
TEMPERATURE = 0.1


class Embedded(NamedTuple):
    """Both are ``(batch, frames, dims)``, of norm 1."""

    sound: Tensor
    lips: Tensor

    def cosines(self, window: int) -> Tensor:
        """``(batch, frames, 2 * window + 1)``: each frame's sound with the lips around it."""
        around = F.pad(self.lips, (0, 0, window, window)).unfold(1, 2 * window + 1, 1)
        return (self.sound[..., None] * around).sum(2)

    def loss(self, genuine: Tensor) -> Tensor:
        """Of the ``genuine`` rows, each frame's sound must pick its lips out of all (InfoNCE)."""
        sound, lips = self.sound.flatten(0, 1), self.lips.flatten(0, 1)
        own = torch.arange(len(sound), device=sound.device)
        weights = genuine[:, None].expand(self.sound.shape[:2]).flatten().to(sound.dtype)
        logits = sound @ lips.T / TEMPERATURE
        # A spoof shows some genuine clip's lips, which must not count against that clip.
        logits = logits.masked_fill((weights == 0)[None] & (own[:, None] != own), -torch.inf)
        losses = F.cross_entropy(logits, own, reduction="none")
        return (weights * losses).sum() / weights.sum().clamp_min(1)


class Synchrony(nn.Module):
    """Embeds spectra, ``(batch, steps, bins)``, and lips, ``(batch, frames, lip_dims)``, alike.

    A frame lasts ``stride`` steps. Each side sees five frames, less its mean over the clip.
    """

    def __init__(self, bins: int, lip_dims: int, dims: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.sound = nn.Sequential(nn.Conv1d(bins, dims, stride, stride), *_over_time(dims, dims))
        self.lips = nn.Sequential(*_over_time(lip_dims, dims))

    def forward(self, spectra: Tensor, lips: Tensor) -> Embedded:
        spectra, lips = ((each - each.mean(1, keepdim=True)).mT for each in (spectra, lips))
        spectra = F.pad(spectra, (0, lips.shape[2] * self.stride - spectra.shape[2]))
        found = self.sound(spectra), self.lips(lips)
        return Embedded(*(F.normalize(each.mT, dim=2) for each in found))


def _over_time(inputs: int, dims: int) -> list[nn.Module]:
    layers = [nn.BatchNorm1d(inputs), nn.Dropout(0.1), nn.Conv1d(inputs, 2 * dims, 5, padding=2)]
    return [*layers, nn.BatchNorm1d(2 * dims), nn.ReLU(), nn.Conv1d(2 * dims, dims, 1)]
