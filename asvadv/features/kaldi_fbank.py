"""Kaldi's log mel filterbank, for a batch and with a gradient."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError, suggest
from asvadv.features.filterbank_power import filterbank_power
from asvadv.padding import Count, clear_padding, frame_mask, masked_mean, shortest_known

_PREEMPHASIS = 0.97
_ENERGY_FLOOR = torch.finfo(torch.float32).eps
_WINDOWS: dict[str, Callable[[int], Tensor]] = {
    "povey": lambda size: torch.hann_window(size, periodic=False) ** 0.85,
    "hamming": lambda size: torch.hamming_window(size, periodic=False),
    "hanning": lambda size: torch.hann_window(size, periodic=False),
    "blackman": lambda size: torch.blackman_window(size, periodic=False),
    "rectangular": torch.ones,
}


class KaldiFbank(nn.Module):
    """Log-mel energies as Kaldi's ``compute-fbank-feats`` gives them with no dither.

    It maps ``(batch, samples)`` to ``(batch, frames, n_mels)``, with gradients. Only whole frames
    are taken. Each loses its mean, and is pre-emphasised by 0.97. With relative lengths, an
    utterance has the same frames alone and in a padded batch, and zeros after them.

    Arguments
    ---------
    window : "povey", "hamming", "hanning", "blackman" or "rectangular"
    scale : float
        Multiplies the waveform first: 32768 for a model that was trained on 16-bit integers.
    frame_ms, hop_ms : float
        A frame's length, and the time from one frame to the next, in milliseconds.
    low_hz, high_hz : float
        The range of the filters. As in Kaldi, a ``high_hz`` of 0 or less counts from Nyquist.
    remove_mean : bool
        Whether each band loses its mean over the utterance.

    Example
    -------
    >>> KaldiFbank(window="hamming", scale=32768)(torch.randn(2, 16000) / 10).shape
    torch.Size([2, 98, 80])
    """

    window: Tensor
    filters: Tensor

    def __init__(
        self,
        n_mels: int = 80,
        window: str = "povey",
        scale: float = 1.0,
        frame_ms: float = 25.0,
        hop_ms: float = 10.0,
        low_hz: float = 20.0,
        high_hz: float = 0.0,
        sample_rate: int = 16000,
        remove_mean: bool = False,
    ) -> None:
        super().__init__()
        if window not in _WINDOWS:
            raise AsvadvError(f"there is no window '{window}'; {suggest(window, _WINDOWS)}")
        size, self.hop = (int(sample_rate * ms / 1000) for ms in (frame_ms, hop_ms))
        if size < 2 or self.hop < 1 or n_mels < 1:
            raise AsvadvError("an fbank needs frames of 2 samples or more, a hop, and a band")
        high_hz += sample_rate / 2 if high_hz <= 0 else 0
        if not 0 <= low_hz < high_hz <= sample_rate / 2:
            raise AsvadvError(f"filters from {low_hz} to {high_hz} Hz do not fit {sample_rate} Hz")
        self.n_fft, self.remove_mean = 1 << (size - 1).bit_length(), remove_mean
        bins = _mel(torch.linspace(0, sample_rate / 2, self.n_fft // 2 + 1, dtype=torch.float64))
        low, high = _mel(torch.tensor([low_hz, high_hz], dtype=torch.float64)).tolist()
        spacing = (high - low) / (n_mels + 1)
        centres = low + spacing * torch.arange(1, n_mels + 1, dtype=torch.float64)
        filters = (1 - (bins[:, None] - centres).abs() / spacing).clamp_min(0)
        self.register_buffer("window", _WINDOWS[window](size) * scale, persistent=False)
        self.register_buffer("filters", filters.float(), persistent=False)

    def count_frames(self, samples: Count) -> Count:
        """Frames that utterances of so many samples give."""
        return (samples - len(self.window)) // self.hop + 1

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        size = len(self.window)
        if wavs.ndim != 2 or wavs.shape[1] < size:
            raise AsvadvError(
                f"an fbank takes (batch, samples) with {size} samples or more, "
                f"not {tuple(wavs.shape)}"
            )
        if (shortest := shortest_known(lengths, wavs)) < size:
            raise AsvadvError(
                f"an utterance of {shortest} samples is too short: an fbank needs {size}"
            )
        frames = wavs.to(self.window.dtype).unfold(1, size, self.hop)
        frames = frames - frames.mean(2, keepdim=True)
        frames = frames - _PREEMPHASIS * torch.cat([frames[..., :1], frames[..., :-1]], 2)
        # Half precision would overflow on the energies of 16-bit integers.
        has_autocast = torch.amp.is_autocast_available(wavs.device.type)
        with torch.autocast(wavs.device.type, enabled=False) if has_autocast else nullcontext():
            power = filterbank_power(frames.flatten(1), self.window, self.filters, self.n_fft, size)
        features = torch.log(power.clamp_min(_ENERGY_FLOOR))
        mask = frame_mask(self.count_frames, lengths, wavs)
        if self.remove_mean:
            features = features - masked_mean(features, mask, 1, keepdim=True)
        return clear_padding(features, mask, 1)


def _mel(hertz: Tensor) -> Tensor:
    return 1127 * torch.log1p(hertz / 700)
