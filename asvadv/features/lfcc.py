"""Linear-frequency cepstral coefficients, as Wang and Yamagishi (2021) compute them."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.functional import create_dct, linear_fbanks

from asvadv.errors import AsvadvError
from asvadv.features.windows import make_window

_FLOOR = torch.finfo(torch.float32).eps


class LFCC(nn.Module):
    """Linear-frequency cepstral coefficients, differentiable down to the waveform.

    It maps ``(batch, samples)`` at 16 kHz to ``(batch, frames, 3 * n_filters)``. The first
    coefficient is the frame's log energy. Deltas and double deltas follow: each is the next frame
    minus the previous one. Frames are centred, and padded with zeros.

    Arguments
    ---------
    n_fft, window_samples, hop_samples : int
        In samples.
    n_filters : int
        Triangles of equal width from 0 to 8 kHz.
    preemphasis : float

    Example
    -------
    >>> LFCC()(torch.zeros(2, 16000)).shape
    torch.Size([2, 101, 60])
    """

    window: Tensor
    filters: Tensor
    dct: Tensor

    def __init__(
        self,
        n_fft: int = 512,
        window_samples: int = 320,
        hop_samples: int = 160,
        n_filters: int = 20,
        preemphasis: float = 0.97,
    ) -> None:
        super().__init__()
        self.n_fft = n_fft
        self.hop_samples = hop_samples
        self.preemphasis = preemphasis
        constants = {
            "window": make_window("hamming", window_samples, n_fft),
            "filters": linear_fbanks(n_fft // 2 + 1, 0.0, 8000.0, n_filters, 16000),
            "dct": create_dct(n_filters, n_filters, "ortho")[:, 1:],
        }
        for name, values in constants.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, wavs: Tensor) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        size = len(self.window)
        with torch.autocast(wavs.device.type, enabled=False):
            wavs = wavs.to(self.window.dtype)
            emphasised = wavs - self.preemphasis * F.pad(wavs[:, :-1], (1, 0))
            padded = F.pad(emphasised, (size // 2, size - size // 2))
            pieces = padded.unfold(1, size, self.hop_samples) * self.window
            spectrum = torch.fft.rfft(pieces, self.n_fft)
            power = spectrum.real.square() + spectrum.imag.square()
            energy = (power.sum(2, keepdim=True) / self.n_fft + _FLOOR).log10()
            static = torch.cat([energy, (power @ self.filters + _FLOOR).log10() @ self.dct], 2)
        deltas = _deltas(static)
        return torch.cat([static, deltas, _deltas(deltas)], 2)


def _deltas(features: Tensor) -> Tensor:
    padded = torch.cat([features[:, :1], features, features[:, -1:]], 1)
    return padded[:, 2:] - padded[:, :-2]
