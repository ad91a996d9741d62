"""Resynthesis by a trained HiFi-GAN."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from asvadv.defenses import hifigan_files
from asvadv.defenses.resynthesis import Resynthesis
from asvadv.errors import AsvadvError
from asvadv.features.mel_magnitude import MelMagnitude
from asvadv.models.pretrained import load_pretrained

_FLOOR = 1e-5


class HifiGan(Resynthesis):
    """Resynthesis of speech from its mel spectrogram, by a HiFi-GAN vocoder.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to the same shape. The
    mel settings are by default those of SpeechBrain's recipes. ``sample_rate``, in Hz, must be the
    model's own.

    Arguments
    ---------
    generator : module
        From natural-log mels, ``(batch, n_mels, frames)``, to ``(batch, 1, frames * hop)``.
    sample_rate, n_fft, hop_samples, n_mels, f_min, f_max, window_samples
        The settings of the mel spectrogram on which the generator was trained.
    pcm16 : bool
        Cut the output to whole steps of 16-bit audio.

    Example
    -------
    >>> import torch
    >>> generator = nn.ConvTranspose1d(80, 1, 256, 256)  # HifiGan.load gives a trained one
    >>> HifiGan(generator, sample_rate=22050)(torch.randn(2, 4000)).shape
    torch.Size([2, 4000])
    """

    def __init__(
        self,
        generator: nn.Module,
        sample_rate: int,
        n_fft: int = 1024,
        hop_samples: int = 256,
        n_mels: int = 80,
        f_min: float = 0.0,
        f_max: float = 8000.0,
        window_samples: int | None = None,
        pcm16: bool = True,
    ) -> None:
        super().__init__()
        self.generator = generator
        self.sample_rate = sample_rate
        self.pcm16 = pcm16
        bands = n_mels, f_min, f_max
        self.mels = MelMagnitude(sample_rate, n_fft, window_samples, hop_samples, *bands)

    @classmethod
    def load(cls, source: str, sample_rate: int | None = None, **mel_settings: Any) -> "HifiGan":
        """Load a vocoder in the HiFi-GAN authors' layout, or from a SpeechBrain folder or hub id.

        The authors' ``config.json`` settles the sample rate and the mel settings, whatever is
        given. SpeechBrain's ``hyperparams.yaml`` has neither, so give ``sample_rate``; that file
        can also run code.
        """
        if source and hifigan_files.is_in_layout(path := Path(source).expanduser()):
            generator, recorded = hifigan_files.read(path)
            return cls(generator, **mel_settings | recorded).eval()
        if sample_rate is None:
            raise AsvadvError(
                f"{source}: is no folder with the authors' config.json; for one of SpeechBrain's "
                "HiFi-GANs, give its sample_rate"
            )
        generator = load_pretrained(source, ["generator"]).generator
        return cls(generator, sample_rate, **mel_settings).eval()

    def rebuild(self, wavs: Tensor) -> Tensor:
        mels = self.mels(wavs).clamp_min(_FLOOR).log()
        # Its forward pass: SpeechBrain's inference method gives no gradient, and adds frames.
        rebuilt = self.generator(mels)[:, 0]
        if (hop := rebuilt.shape[1] // mels.shape[2]) != self.mels.hop_samples:
            raise AsvadvError(f"the HiFi-GAN makes {hop} samples a frame: set hop_samples to that")
        return rebuilt
