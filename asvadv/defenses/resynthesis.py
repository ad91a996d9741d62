"""What the transforms that take speech apart and rebuild it share."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchaudio.functional import resample

from asvadv.data.audio import LSB, SAMPLE_RATE
from asvadv.defenses.straight_through import StraightThrough
from asvadv.padding import each_alone


class Resynthesis(nn.Module):
    """``(batch, samples)`` at 16 kHz and optional relative lengths, to the same shape.

    With ``pcm16`` the output is cut to whole steps of 16-bit audio, towards zero, as Wu 2022's
    code does when it saves it. Gradients pass the cut unchanged.
    """

    sample_rate = SAMPLE_RATE
    pcm16 = False

    def rebuild(self, wavs: Tensor) -> Tensor:
        """At ``sample_rate``, and with no padding. The length may change a little."""
        raise NotImplementedError

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        def one_length(part: Tensor) -> Tensor:
            rebuilt = self.rebuild(resample(part, SAMPLE_RATE, self.sample_rate))
            rebuilt = resample(rebuilt, self.sample_rate, SAMPLE_RATE)[:, : part.shape[1]]
            return F.pad(rebuilt, (0, wavs.shape[1] - rebuilt.shape[1]))

        rebuilt = torch.cat(each_alone(one_length, wavs, lengths))
        return StraightThrough(_cut_to_16_bits)(rebuilt) if self.pcm16 else rebuilt


def _cut_to_16_bits(wavs: Tensor) -> Tensor:
    return LSB * (wavs / LSB).trunc()
