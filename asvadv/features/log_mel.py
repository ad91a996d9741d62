"""The log-mel front end of Jati 2021 and Pal 2021."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from asvadv.errors import AsvadvError
from asvadv.features.filterbank_power import filterbank_power
from asvadv.padding import absolute_lengths, length_mask


class LogMel(nn.Module):
    """Log-mel energies in dB, differentiable down to the waveform.

    Takes ``(batch, samples)`` floats, full scale 1, and optional relative lengths.
    Returns ``(batch, frames, n_mels)``, always in full precision. Frames are centred
    and the signal is padded with zeros, so an utterance has the same features alone
    and in a padded batch. The filters are Slaney's, as in librosa.

    Arguments
    ---------
    sample_rate : int
        In Hz.
    n_fft, window_samples, hop_samples : int
        In samples. The window is Hann.
    n_mels : int
        Bands between 0 Hz and half the sample rate.
    preemphasis : float
        Coefficient of the first-order high-pass filter, which drops one sample.
    floor : float
        Least energy; it keeps values and gradients finite in digital silence.

    Example
    -------
    >>> LogMel()(torch.zeros(2, 16000)).shape
    torch.Size([2, 100, 32])
    """

    window: Tensor
    filters: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        n_fft: int = 1024,
        window_samples: int = 800,
        hop_samples: int = 160,
        n_mels: int = 32,
        preemphasis: float = 0.97,
        floor: float = 1e-16,
    ) -> None:
        super().__init__()
        if window_samples > n_fft:
            raise AsvadvError(f"window_samples ({window_samples}) exceeds n_fft ({n_fft})")
        self.n_fft = n_fft
        self.hop_samples = hop_samples
        self.n_mels = n_mels
        self.preemphasis = preemphasis
        self.floor = floor
        filters = melscale_fbanks(
            n_fft // 2 + 1, 0.0, sample_rate / 2, n_mels, sample_rate, "slaney", "slaney"
        )
        self.register_buffer("window", torch.hann_window(window_samples), persistent=False)
        self.register_buffer("filters", filters, persistent=False)

    def count_frames(self, samples: Tensor) -> Tensor:
        """Frames that utterances of so many samples give."""
        return (samples - 1 - len(self.window) % 2) // self.hop_samples + 1

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        with torch.autocast(wavs.device.type, enabled=False):
            wavs = wavs.to(self.window.dtype)
            emphasised = torch.sub(wavs[:, 1:], wavs[:, :-1], alpha=self.preemphasis)
            if lengths is not None:
                kept = absolute_lengths(lengths, wavs) - 1
                emphasised = emphasised * length_mask(kept, emphasised.shape[1])
            half = len(self.window) // 2
            energies = filterbank_power(
                F.pad(emphasised, (half, half)),
                self.window,
                self.filters,
                self.n_fft,
                self.hop_samples,
            )
            return 10 * energies.clamp_min(self.floor).log10()
