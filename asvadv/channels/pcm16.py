"""Saving as 16-bit PCM."""

from torch import Tensor, nn

from asvadv.data.audio import LSB
from asvadv.defenses import StraightThrough


def build() -> nn.Module:
    return StraightThrough(_rounded)


def _rounded(wavs: Tensor) -> Tensor:
    return (LSB * (wavs / LSB).round()).clamp(-1, 1 - LSB)
