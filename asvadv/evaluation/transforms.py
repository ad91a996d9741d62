"""The channels, defences and detectors that can be put in front of a model, all with gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from asvadv import defenses, plugins
from asvadv.attacks.freeze import frozen
from asvadv.data import SAMPLE_RATE
from asvadv.defenses.straight_through import has_gradient
from asvadv.errors import AsvadvError, suggest
from asvadv.user_code import blamed_on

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


class Transform(nn.Module):
    """A transform, tried on ``wavs``. Without a gradient it gets the identity's (BPDA)."""

    def __init__(self, name: str, made: Any, wavs: Tensor) -> None:
        super().__init__()
        self.name = name
        if isinstance(made, nn.Module):
            made.to(wavs.device)
        with frozen(made), torch.no_grad(), blamed_on(f"the transform '{name}' fails"):
            tried = made(wavs.clone())
            if not isinstance(tried, Tensor) or tried.shape != wavs.shape:
                raise AsvadvError(f"the transform '{name}' must keep the shape (batch, samples)")
            self.bypassed = not has_gradient(made, wavs)
        self.transform = defenses.StraightThrough(made) if self.bypassed else made

    def forward(self, wavs: Tensor) -> Tensor:
        return self.transform(wavs)


class Channel(nn.Sequential):
    """Channels in turn, each a name, a user's function or a module."""

    def __init__(self, given: Any, wavs: Tensor) -> None:
        parts = [Transform(*plugins.build("channels", each), wavs) for each in listed(given)]
        super().__init__(*parts)
        self.name = " + ".join(part.name for part in parts)


def listed(given: Any) -> list[Any]:
    """None, one thing or a list of them, as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def build_defense(given: Any, wavs: Tensor) -> Transform:
    """A defence, or a detector's transform: a name, a user's function or a module."""
    if isinstance(given, str) and not plugins.is_users(given):
        kind, _, place = given.partition("=")
        if given not in _NAMED and not (kind in _LOADED and place):
            known = [*_NAMED, "pwg=PATH", "hifigan=SOURCE", "FILE.py:FUNCTION"]
            raise AsvadvError(f"there is no transform '{given}'; {suggest(given, known)}")
        return Transform(kind, _LOADED[kind](place) if place else _NAMED[kind](), wavs)
    return Transform(*plugins.build("defenses", given), wavs)
