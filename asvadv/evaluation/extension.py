"""Padded batches for a model that takes no lengths, but cuts or extends its input to one size."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.padding import absolute_lengths


class Extension(NamedTuple):
    """The model reads at most ``samples``. It repeats a shorter input, or adds zeros to it."""

    samples: int
    repeats: bool

    def of(self, wavs: Tensor, lengths: Tensor | None) -> Tensor:
        """Each row of a padded batch, extended as the model would extend it."""
        if not self.repeats or lengths is None:
            return F.pad(wavs, (0, max(0, self.samples - wavs.shape[1])))
        times = torch.arange(self.samples, device=wavs.device)
        return wavs.gather(1, times % absolute_lengths(lengths, wavs)[:, None])
