"""Resynthesis by Parallel WaveGAN."""

import math
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.defenses import wavegan_files
from asvadv.defenses.resynthesis import Resynthesis
from asvadv.errors import AsvadvError
from asvadv.features.mel_magnitude import MelMagnitude
from asvadv.files import PathLike
from asvadv.models.parallel_wavegan import WaveGenerator

_FLOOR = 1e-10
_MEL_SETTINGS = {
    "sampling_rate": 16000,
    "fft_size": 800,
    "win_length": None,
    "hop_size": 200,
    "num_mels": 80,
    "fmin": 80,
    "fmax": 7600,
    "window": "hann",
}


class ParallelWaveGAN(Resynthesis):
    """Resynthesis of speech from its mel spectrogram, by a Parallel WaveGAN vocoder.

    It maps ``(batch, samples)`` at 16 kHz, with optional relative lengths, to the same shape. It
    starts from noise, so two calls differ. Gradients are exact. ``load`` gives a trained one.

    Arguments
    ---------
    generator_params : mapping, optional
        ``layers``, ``stacks``, ``kernel_size``, ``residual_channels``, ``gate_channels``,
        ``skip_channels``, ``aux_context_window`` and ``upsample_scales``.
    log_base : float, optional
        The base of the mel spectrum's logarithm; None gives the natural logarithm.
    **mel_settings
        ``sampling_rate``, ``fft_size``, ``win_length``, ``hop_size``, ``num_mels``, ``fmin``,
        ``fmax`` and ``window``, as in a public ``config.yml``. The defaults are Wu 2022's.

    Example
    -------
    >>> vocoder = ParallelWaveGAN({"layers": 3, "residual_channels": 4, "gate_channels": 8})
    >>> vocoder(torch.randn(2, 4000)).shape
    torch.Size([2, 4000])
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        generator_params: dict[str, Any] | None = None,
        log_base: float | None = 10.0,
        **mel_settings: Any,
    ) -> None:
        super().__init__()
        if unknown := sorted(mel_settings.keys() - _MEL_SETTINGS.keys()):
            raise AsvadvError(f"ParallelWaveGAN has no setting '{unknown[0]}'")
        mel: dict[str, Any] = _MEL_SETTINGS | mel_settings
        self.sample_rate = mel["sampling_rate"]
        mel |= {"fmin": mel["fmin"] or 0, "fmax": mel["fmax"] or self.sample_rate / 2}
        self.mels = MelMagnitude(*mel.values())
        self.log_base = log_base
        self.generator = WaveGenerator(**(generator_params or {}), aux_channels=mel["num_mels"])
        if self.generator.hop != mel["hop_size"]:
            raise AsvadvError(
                f"upsample_scales multiply to {self.generator.hop}, not hop_size {mel['hop_size']}"
            )
        self._mel_settings = mel
        self.register_buffer("mean", torch.zeros(mel["num_mels"]))
        self.register_buffer("scale", torch.ones(mel["num_mels"]))

    @classmethod
    def load(cls, path: PathLike) -> "ParallelWaveGAN":
        """Load a checkpoint in the ParallelWaveGAN project's layout, or the newest in a folder.

        ``config.yml`` and ``stats.h5`` or ``stats.npy`` lie beside it. No file's code is run.
        The output is cut to whole steps of 16-bit audio, until ``pcm16`` is set to False.
        """
        if not path:
            raise AsvadvError("no checkpoint is named; in the recipe, set pwg_checkpoint")
        checkpoint = wavegan_files.find_checkpoint(Path(path))
        config = wavegan_files.read_config(checkpoint.parent)
        weights, statistics = wavegan_files.read_weights(checkpoint)
        mel = {name: config[name] for name in _MEL_SETTINGS if name in config}
        try:
            vocoder = cls(config["generator_params"], config.get("log_base", 10.0), **mel)
            vocoder.generator.load_state_dict(weights)
            vocoder.mean[:], vocoder.scale[:] = statistics
        except (RuntimeError, TypeError, ValueError) as error:
            cause = " ".join(str(error).split())[:300]
            raise AsvadvError(f"{checkpoint}: does not fit its config.yml: {cause}") from error
        vocoder.pcm16 = True
        return vocoder.eval()

    def save(self, folder: PathLike, steps: int = 0) -> None:
        """Write the generator as ``load`` reads it. The training ``steps`` go into its name."""
        config = {**self._mel_settings, "log_base": self.log_base}
        statistics = torch.stack([self.mean, self.scale])
        wavegan_files.write(Path(folder), config, self.generator, statistics, steps)

    def log_mels(self, wavs: Tensor) -> Tensor:
        """The ``(batch, num_mels, frames)`` log-mel spectrogram, before it is standardised."""
        return self.mels(wavs).clamp_min(_FLOOR).log() / math.log(self.log_base or math.e)

    def standardized_mels(self, wavs: Tensor) -> Tensor:
        return (self.log_mels(wavs) - self.mean[:, None]) / self.scale[:, None]

    def rebuild(self, wavs: Tensor) -> Tensor:
        context = self.generator.context
        mels = F.pad(self.standardized_mels(wavs), (context, context), mode="replicate")
        return self.generator(mels)[:, 0]
