"""Transforms of the waveform that all have a gradient, and a chain of them as a channel."""

from typing import Any

import torch
from torch import Tensor, nn

from asvadv import plugins
from asvadv.attacks.freeze import frozen
from asvadv.data.audio import LSB, SAMPLE_RATE
from asvadv.defenses import StraightThrough
from asvadv.defenses.straight_through import has_gradient
from asvadv.errors import AsvadvError
from asvadv.plugins import listed
from asvadv.user_code import blamed_on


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
        self.transform = StraightThrough(made) if self.bypassed else made

    def forward(self, wavs: Tensor) -> Tensor:
        return self.transform(wavs)


class Channel(nn.Sequential):
    """A chain of channels, such as a room and then a codec, through which gradients pass.

    It maps ``(batch, samples)`` at 16 kHz to the same shape. ``given`` lists the channels as
    ``asvadv audit --channel`` names them, or as modules. Each is first tested on ``wavs``, which is
    by default a second of noise on ``device``. The attribute ``distorts`` is true if the chain does
    more than round to 16 bits.

    Example
    -------
    >>> line = Channel(["gain=-6", "g711"])
    >>> line.name, line(torch.zeros(2, 8000)).shape
    ('gain=-6 + g711', torch.Size([2, 8000]))
    """

    def __init__(self, given: Any, wavs: Tensor | None = None, device: Any = "cpu") -> None:
        if wavs is None:
            noise = torch.randn(1, SAMPLE_RATE, generator=torch.Generator().manual_seed(0))
            wavs = 0.1 * noise.to(device)
        parts = [Transform(*plugins.build("channels", each), wavs) for each in listed(given)]
        super().__init__(*parts)
        self.name = " + ".join(part.name for part in parts)
        self.warnings = [text for part in parts for text in getattr(part.transform, "notes", ())]
        # A codec leaves silence as it is, so the first example alone cannot tell.
        tone = 0.1 * torch.arange(wavs.shape[1], device=wavs.device).sin() + wavs / 2
        with frozen(self), torch.no_grad(), blamed_on(f"the channel '{self.name}' fails"):
            change = (self(tone.clone()) - tone).abs().max()
        self.distorts = bool(change > LSB)
