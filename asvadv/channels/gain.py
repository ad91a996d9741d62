"""A change of level. What then passes full scale is clipped."""

from torch import Tensor, nn

from asvadv.channels._decibels import Decibels


class Gain(nn.Module):
    def __init__(self, decibels: Decibels) -> None:
        super().__init__()
        self.decibels = decibels

    def forward(self, wavs: Tensor) -> Tensor:
        return (wavs * self.decibels.amplitudes(wavs)).clamp(-1, 1)


def build(decibels: str = "-12:6") -> nn.Module:
    return Gain(Decibels.read("gain", decibels, -60, 60))
