"""The defences and detectors that can be put in front of a model, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from asvadv import defenses, plugins
from asvadv.channels.chain import Transform
from asvadv.data import SAMPLE_RATE
from asvadv.errors import AsvadvError, suggest

# As the recipes set them.
_NAMED: dict[str, Callable[[], nn.Module]] = {
    "median": defenses.MedianFilter,
    "mean": defenses.MeanFilter,
    "gaussian": defenses.GaussianFilter,
    "gl_lin": defenses.GriffinLim,
    "gl_mel": partial(defenses.GriffinLim, n_mels=80),
    "gl_coarse": partial(defenses.GriffinLim, iterations=8, power=1.0, n_fft=1600, hop_samples=400),
}
_LOADED: dict[str, Callable[[str], nn.Module]] = {
    "pwg": defenses.ParallelWaveGAN.load,
    "hifigan": partial(defenses.HifiGan.load, sample_rate=SAMPLE_RATE),
}


def build_defense(given: Any, wavs: Tensor) -> Transform:
    """A defence, or a detector's transform: a name, a user's function or a module."""
    if isinstance(given, str) and not plugins.is_users(given):
        kind, _, place = given.partition("=")
        if given not in _NAMED and not (kind in _LOADED and place):
            known = [*_NAMED, "pwg=PATH", "hifigan=SOURCE", "FILE.py:FUNCTION"]
            raise AsvadvError(f"there is no transform '{given}'; {suggest(given, known)}")
        return Transform(kind, _LOADED[kind](place) if place else _NAMED[kind](), wavs)
    return Transform(*plugins.build("defenses", given), wavs)
