"""The defences and detectors that can be put in front of a model, with gradients for all."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from asvadv import defenses
from asvadv.attacks.freeze import frozen
from asvadv.audit.factories import call_factory, is_factory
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
    """A transform by name, factory or object. Without a gradient it gets the identity's (BPDA)."""

    def __init__(self, given: Any, wavs: Tensor) -> None:
        super().__init__()
        if isinstance(given, str):
            self.name, made = _build(given)
        else:
            self.name, made = getattr(given, "__name__", type(given).__name__), given
        if isinstance(made, nn.Module):
            made.to(wavs.device)
        with frozen(made), blamed_on(f"the transform '{self.name}' fails"):
            self._check(made, wavs)
            self.bypassed = not has_gradient(made, wavs)
        self.transform = defenses.StraightThrough(made) if self.bypassed else made

    def forward(self, wavs: Tensor) -> Tensor:
        return self.transform(wavs)

    @torch.no_grad()
    def _check(self, transform: Any, wavs: Tensor) -> None:
        made = transform(wavs.clone())
        if not isinstance(made, Tensor) or made.shape != wavs.shape:
            raise AsvadvError(f"the transform '{self.name}' must keep the shape (batch, samples)")


def _build(text: str) -> tuple[str, Any]:
    kind, _, place = text.partition("=")
    if text in _NAMED:
        return text, _NAMED[text]()
    if kind in _LOADED and place:
        return kind, _LOADED[kind](place)
    if is_factory(text):
        return text.rpartition(":")[2], call_factory(text)
    known = [*_NAMED, "pwg=PATH", "hifigan=SOURCE", "FILE.py:FUNCTION"]
    raise AsvadvError(f"there is no transform '{text}'; {suggest(text, known)}")
