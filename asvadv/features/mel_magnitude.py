"""The mel spectrum that vocoders start from."""

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from asvadv.errors import AsvadvError
from asvadv.features.windows import make_window


def short_time_spectrum(wavs: Tensor, window: Tensor, n_fft: int, hop: int) -> Tensor:
    """``(batch, samples)`` to complex ``(batch, bins, frames)``; centred, with mirrored edges."""
    if wavs.ndim != 2 or wavs.shape[1] <= n_fft // 2:
        raise AsvadvError(
            f"expected (batch, samples) with more than {n_fft // 2} samples, "
            f"got shape {tuple(wavs.shape)}"
        )
    return torch.stft(wavs.to(window.dtype), n_fft, hop, len(window), window, return_complex=True)


class MelMagnitude(nn.Module):
    """``(batch, samples)`` to ``(batch, n_mels, frames)``: Slaney's filters on STFT magnitudes.

    The defaults are Wu 2022's. Sizes are in samples, and frequencies in Hz.
    """

    window: Tensor
    filters: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        n_fft: int = 800,
        window_samples: int | None = None,
        hop_samples: int = 200,
        n_mels: int = 80,
        f_min: float = 80.0,
        f_max: float = 7600.0,
        window: str = "hann",
    ) -> None:
        super().__init__()
        self.n_fft = n_fft
        self.hop_samples = hop_samples
        bins = n_fft // 2 + 1
        filters = melscale_fbanks(bins, f_min, f_max, n_mels, sample_rate, "slaney", "slaney")
        taper = make_window(window, window_samples or n_fft, n_fft)
        self.register_buffer("window", taper, persistent=False)
        self.register_buffer("filters", filters.T.contiguous(), persistent=False)

    def forward(self, wavs: Tensor) -> Tensor:
        spectrum = short_time_spectrum(wavs, self.window, self.n_fft, self.hop_samples)
        return self.filters @ spectrum.abs()
