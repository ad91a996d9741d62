"""White noise at a signal-to-noise ratio, drawn afresh for each pass."""

import torch
from torch import Tensor, nn

from asvadv.channels._decibels import Decibels


class Noise(nn.Module):
    def __init__(self, snr_db: Decibels) -> None:
        super().__init__()
        self.snr_db = snr_db

    def forward(self, wavs: Tensor) -> Tensor:
        # The zeros that pad a batch must not count as quiet speech.
        is_audio = (wavs != 0).flip(1).cumsum(1).flip(1) > 0
        noise = torch.randn_like(wavs) * is_audio
        ratio = wavs.norm(dim=1, keepdim=True) / noise.norm(dim=1, keepdim=True).clamp_min(1e-12)
        return wavs + noise * ratio / self.snr_db.amplitudes(wavs)


def build(snr_db: str = "15:30") -> nn.Module:
    return Noise(Decibels.read("noise", snr_db, -20, 120))
