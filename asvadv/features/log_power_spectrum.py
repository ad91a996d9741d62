"""The log-power spectrum of Wu 2020."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features.windows import make_window
from asvadv.padding import clear_padding, counts_if_padded, length_mask


class LogPowerSpectrum(nn.Module):
    """Power in dB for each frame and FFT bin, differentiable down to the waveform.

    Takes ``(batch, samples)`` floats, full scale 1, and optional relative lengths.
    Returns ``(batch, frames, n_fft // 2 + 1)``, always in full precision. Frames are
    centred and the signal is padded with zeros, so an utterance has the same features
    alone and in a padded batch.

    Arguments
    ---------
    n_fft, window_samples, hop_samples : int
        In samples.
    window : "hamming", "hann" or "blackman"
    frames : int, optional
        Return the first so many frames. Those of a shorter utterance are repeated.
    floor : float
        Least power; it keeps values and gradients finite in digital silence.

    Example
    -------
    >>> LogPowerSpectrum(frames=600)(torch.zeros(2, 16000)).shape
    torch.Size([2, 600, 257])
    """

    window: Tensor

    def __init__(
        self,
        n_fft: int = 512,
        window_samples: int = 400,
        hop_samples: int = 160,
        window: str = "hamming",
        frames: int | None = None,
        floor: float = 1e-16,
    ) -> None:
        super().__init__()
        if min(hop_samples, 1 if frames is None else frames) < 1:
            raise AsvadvError("hop_samples and frames must be 1 or more")
        self.n_fft = n_fft
        self.hop_samples = hop_samples
        self.frames = frames
        self.floor = floor
        self.register_buffer("window", make_window(window, window_samples, n_fft), persistent=False)

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        size = len(self.window)
        samples = counts_if_padded(lengths, wavs)
        if samples is None:
            samples = torch.full((len(wavs),), wavs.shape[1], device=wavs.device)
        else:
            wavs = clear_padding(wavs, length_mask(samples, wavs.shape[1]))
        padded = F.pad(wavs.to(self.window.dtype), (size // 2, size - size // 2))
        pieces = padded.unfold(1, size, self.hop_samples)[:, : self.frames]
        with torch.autocast(wavs.device.type, enabled=False):
            spectrum = torch.fft.rfft(pieces * self.window, self.n_fft)
            power = spectrum.real.square() + spectrum.imag.square()
            levels = 10 * power.clamp_min(self.floor).log10()
        if self.frames is None:
            return levels
        own_frames = samples // self.hop_samples + 1
        repeated = torch.arange(self.frames, device=wavs.device) % own_frames[:, None]
        return levels.gather(1, repeated[..., None].expand(-1, -1, levels.shape[2]))
