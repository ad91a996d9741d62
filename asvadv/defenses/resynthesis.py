"""What the transforms that take speech apart and rebuild it share."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.functional import resample

from asvadv.data.audio import SAMPLE_RATE
from asvadv.padding import each_alone


class Resynthesis(nn.Module):
    """``(batch, samples)`` at 16 kHz and optional relative lengths, to the same shape."""

    sample_rate = SAMPLE_RATE

    def rebuild(self, wavs: Tensor) -> Tensor:
        """At ``sample_rate``, and with no padding. The length may change a little."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        def one_length(part: Tensor) -> Tensor:
            rebuilt = self.rebuild(resample(part, SAMPLE_RATE, self.sample_rate))
            rebuilt = resample(rebuilt, self.sample_rate, SAMPLE_RATE)[:, : part.shape[1]]
            return F.pad(rebuilt, (0, wavs.shape[1] - rebuilt.shape[1]))

        return torch.cat(each_alone(one_length, wavs, lengths))
