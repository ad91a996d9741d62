"""A model that hears every recording at one level, and nothing of what is as faint as an attack."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.features.floor import LogFloor
from asvadv.padding import counts_if_padded, each_alone, length_argument, length_mask, masked_mean

_SILENCE_RMS = 1e-5  # a third of one step of 16-bit audio


class Floored(nn.Module):
    """``model`` behind a level normalisation, with a soft floor under its log spectrum.

    Takes ``(batch, samples)`` at 16 kHz and optional relative lengths, and returns what ``model``
    does. Each utterance is scaled to the RMS ``level``, so its volume changes nothing. Then each
    ``log(E)`` of a spectrum becomes ``log(E + F)``, where ``F`` is the most that a tone of
    amplitude ``eps`` can put into that band. The floor does nothing without adversarial training.

    Arguments
    ---------
    model : module, or a function that makes one
        Its front end may be anyone's, as long as it runs in Python. A function gets the other
        keyword arguments, so a recipe can pass ``n_classes`` through.
    eps : float
        The attacker's L-inf budget on a recording at ``level``; full scale is 1. With 0, or for a
        model with no log spectrum, there is no floor, and ``has_floor`` is false.
    level : float
        The usual RMS of the recordings. LibriSpeech's is about 0.05.

    Example
    -------
    >>> from asvadv.models import SpeakerCNN
    >>> model, wavs = Floored(SpeakerCNN, eps=0.002, n_classes=5).eval(), torch.randn(2, 8000)
    >>> model.has_floor, torch.allclose(model(wavs / 10), model(wavs / 40), atol=1e-4)
    (True, True)
    """

    def __init__(
        self, model: Callable[..., Any], eps: float, level: float = 0.05, **arguments: Any
    ) -> None:
        super().__init__()
        if not (0 <= eps < 1 and 0 < level <= 1):
            raise AsvadvError(
                f"a floor needs an eps from 0 to below 1, and a level above 0 and at most 1, "
                f"not {eps} and {level}: full scale is 1"
            )
        if isinstance(model, nn.Module) and arguments:
            raise AsvadvError(f"the model takes {', '.join(arguments)}: use !name: and not !new:")
        self.model = model if isinstance(model, nn.Module) else model(**arguments)
        self.level, self._lengths_name = level, length_argument(self.model)
        self.floor = LogFloor(self.model, eps)
        self.has_floor = bool(self.floor.axes)

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        if wavs.ndim != 2:
            raise AsvadvError(f"expected (batch, samples), got shape {tuple(wavs.shape)}")
        counts = counts_if_padded(lengths, wavs)
        mask = None if counts is None else length_mask(counts, wavs.shape[1])
        wavs = self.leveled(wavs, mask)
        with self.floor.laid(self.model):
            if mask is None:
                return self.model(wavs)
            if self._lengths_name:
                return self.model(wavs, **{self._lengths_name: lengths})
            return torch.cat(each_alone(self.model, wavs, lengths))

    def leveled(self, wavs: Tensor, mask: Tensor | None = None) -> Tensor:
        """Scale each waveform to the RMS ``level``, measured where the ``mask`` is true."""
        power = masked_mean(wavs.square(), mask, 1, keepdim=True)
        return wavs * (self.level * torch.rsqrt(power + _SILENCE_RMS**2))
