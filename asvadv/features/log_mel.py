"""The log-mel front end; the defaults are those of Jati 2021 and Pal 2021."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from asvadv.errors import AsvadvError
from asvadv.features.filterbank_power import filterbank_power
from asvadv.features.windows import make_window
from asvadv.padding import Count, clear_padding, counts_if_padded, length_mask


class LogMel(nn.Module):
    """Log-mel energies in dB, differentiable down to the waveform.

    Takes ``(batch, samples)`` floats, full scale 1, and optional relative lengths.
    Returns ``(batch, frames, n_mels)``, always in full precision. Frames are centred
    and the signal is padded with zeros, so an utterance has the same features alone
    and in a padded batch.

    Arguments
    ---------
    sample_rate : int
        In Hz.
    n_fft, window_samples, hop_samples : int
        In samples.
    n_mels : int
        Bands between 0 Hz and half the sample rate.
    preemphasis : float
        Coefficient of the first-order high-pass filter, which drops one sample.
    floor : float
        Least energy; it keeps values and gradients finite in digital silence.
    window : "hann", "hamming" or "blackman"
    mel_scale : "slaney" or "htk"
        Slaney's filters have equal areas, as in librosa; HTK's equal heights, as in torchaudio.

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
        window: str = "hann",
        mel_scale: str = "slaney",
    ) -> None:
        super().__init__()
        if mel_scale not in ("slaney", "htk"):
            raise AsvadvError(f"mel_scale must be slaney or htk, not {mel_scale!r}")
        self.n_fft = n_fft
        self.hop_samples = hop_samples
        self.n_mels = n_mels
        self.preemphasis = preemphasis
        self.floor = floor
        norm = "slaney" if mel_scale == "slaney" else None
        filters = melscale_fbanks(
            n_fft // 2 + 1, 0.0, sample_rate / 2, n_mels, sample_rate, norm, mel_scale
        )
        self.register_buffer("window", make_window(window, window_samples, n_fft), persistent=False)
        self.register_buffer("filters", filters, persistent=False)

    @classmethod
    def for_verification(cls, n_mels: int) -> "LogMel":
        """The speaker encoders' settings: 25 ms of Hamming window, FFT 512 and HTK's filters."""
        floor = 1e-6 / 32768**2  # Wu 2022's, which is on the scale of 16-bit integers
        return cls(16000, 512, 400, 160, n_mels, floor=floor, window="hamming", mel_scale="htk")

    def count_frames(self, samples: Count) -> Count:
        """Frames that utterances of so many samples give."""
        return (samples - 1 - len(self.window) % 2) // self.hop_samples + 1

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        with torch.autocast(wavs.device.type, enabled=False):
            wavs = wavs.to(self.window.dtype)
            emphasised = torch.sub(wavs[:, 1:], wavs[:, :-1], alpha=self.preemphasis)
            if (samples := counts_if_padded(lengths, wavs)) is not None:
                emphasised = clear_padding(emphasised, length_mask(samples - 1, wavs.shape[1] - 1))
            half = len(self.window) // 2
            energies = filterbank_power(
                F.pad(emphasised, (half, half)),
                self.window,
                self.filters,
                self.n_fft,
                self.hop_samples,
            )
            return 10 * energies.clamp_min(self.floor).log10()
