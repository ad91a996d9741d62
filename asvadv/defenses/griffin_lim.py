"""Resynthesis from magnitudes alone (Griffin and Lim, 1984)."""

import torch
from torch import Tensor

from asvadv.defenses.resynthesis import Resynthesis
from asvadv.errors import AsvadvError
from asvadv.features.mel_magnitude import MelMagnitude, short_time_spectrum
from asvadv.features.windows import make_window

_FLOOR = 1e-10


class GriffinLim(Resynthesis):
    """Resynthesis of speech from its magnitude spectrogram, by the Griffin-Lim algorithm.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to the same shape and
    level. The phase is drawn at random, so two calls differ. Gradients pass through the magnitudes
    of the last iteration and take its phase as given: that is cheap, and steadier than
    differentiating the whole search. The defaults are Wu 2022's.

    Arguments
    ---------
    n_mels : int, optional
        Pass the magnitudes through so many mel bands, and back by the pseudo-inverse.
    iterations : int
    power : float
        The magnitudes are raised to it first; above 1 that lowers what is already faint.
    n_fft, hop_samples : int
        In samples. The window is Hann, and as long as the FFT.
    pcm16 : bool
        Cut the output to whole steps of 16-bit audio.

    Example
    -------
    >>> GriffinLim(n_mels=80, iterations=4)(torch.randn(2, 4000)).shape
    torch.Size([2, 4000])
    """

    window: Tensor
    through_mels: Tensor | None

    def __init__(
        self,
        n_mels: int | None = None,
        iterations: int = 100,
        power: float = 1.5,
        n_fft: int = 800,
        hop_samples: int = 200,
        pcm16: bool = True,
    ) -> None:
        super().__init__()
        if iterations < 0 or power <= 0 or not 0 < hop_samples < n_fft:
            raise AsvadvError("GriffinLim needs iterations >= 0, power > 0 and a hop below n_fft")
        self.iterations = iterations
        self.power = power
        self.pcm16 = pcm16
        self.hop_samples = hop_samples
        self.register_buffer("window", make_window("hann", n_fft, n_fft), persistent=False)
        through_mels = None
        if n_mels:
            filters = MelMagnitude(n_fft=n_fft, n_mels=n_mels).filters
            through_mels = torch.linalg.pinv(filters) @ filters
        self.register_buffer("through_mels", through_mels, persistent=False)

    def rebuild(self, wavs: Tensor) -> Tensor:
        n_fft, hop = len(self.window), self.hop_samples

        def analyse(sound: Tensor) -> Tensor:
            return short_time_spectrum(sound, self.window, n_fft, hop)

        def synthesise(spectrum: Tensor) -> Tensor:
            return torch.istft(spectrum, n_fft, hop, window=self.window, length=wavs.shape[1])

        magnitude = analyse(wavs).abs()
        if self.through_mels is not None:
            magnitude = (magnitude.mT @ self.through_mels.T).mT
        magnitude = magnitude.clamp_min(_FLOOR) ** self.power
        with torch.no_grad():
            phase = torch.exp(2j * torch.pi * torch.rand_like(magnitude))
            for _ in range(self.iterations):
                phase = analyse(synthesise(magnitude * phase)).sgn()
        rebuilt = synthesise(magnitude * phase)
        level, rebuilt_level = (sound.norm(dim=1, keepdim=True) for sound in (wavs, rebuilt))
        return rebuilt * (level / rebuilt_level.clamp_min(_FLOOR))
