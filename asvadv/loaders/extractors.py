"""transformers' feature extractors, which work in NumPy, as modules with a gradient."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.features import KaldiFbank


def _standardized(wavs: Tensor) -> Tensor:
    variance = wavs.var(1, keepdim=True, correction=0)
    return (wavs - wavs.mean(1, keepdim=True)) / (variance + 1e-7).sqrt()


class _Waveform(nn.Module):
    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.normalize = extractor.do_normalize

    def forward(self, wavs: Tensor) -> Tensor:
        return _standardized(wavs) if self.normalize else wavs


class _AudioSpectrogram(nn.Module):
    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.fbank = KaldiFbank(
            extractor.num_mel_bins, "hanning", sample_rate=extractor.sampling_rate
        )
        self.frames = extractor.max_length
        self.mean: float = extractor.mean if extractor.do_normalize else 0
        self.spread: float = 2 * extractor.std if extractor.do_normalize else 1

    def forward(self, wavs: Tensor) -> Tensor:
        features = self.fbank(wavs)
        return (
            F.pad(features, (0, 0, 0, self.frames - features.shape[1])) - self.mean
        ) / self.spread


class _Whisper(nn.Module):
    filters: Tensor

    def __init__(self, extractor: Any) -> None:
        super().__init__()
        self.samples, self.n_fft, self.hop = (
            extractor.n_samples,
            extractor.n_fft,
            extractor.hop_length,
        )
        self.register_buffer("filters", torch.tensor(extractor.mel_filters).float().T, False)

    def forward(self, wavs: Tensor) -> Tensor:
        padded = F.pad(wavs, (0, self.samples - wavs.shape[1]))
        window = torch.hann_window(self.n_fft, device=wavs.device)
        spectrum = torch.stft(padded, self.n_fft, self.hop, window=window, return_complex=True)
        power = self.filters @ torch.view_as_real(spectrum[..., :-1]).square().sum(3)
        bels = torch.log(power.clamp_min(1e-10)) / math.log(10)
        return bels.maximum(bels.amax((1, 2), keepdim=True) - 8) / 4 + 1


EXTRACTORS = {
    "Wav2Vec2FeatureExtractor": _Waveform,
    "ASTFeatureExtractor": _AudioSpectrogram,
    "WhisperFeatureExtractor": _Whisper,
}
