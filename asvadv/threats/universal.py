"""A universal additive pattern (Zhang and others, 2021), which repeats under any utterance."""

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.data.audio import SAMPLE_RATE
from asvadv.threats._universal import Universal
from asvadv.threats.base import ThreatModel
from asvadv.threats.batch import Batch


class Pattern(Universal):
    """Its values are shares of the budget. It starts at a random place, since an attacker who
    plays it is not in step with the recording."""

    name, for_each_victim = "universal", True
    lr, epochs, samples, counts = 0.3, 30, SAMPLE_RATE, ("epochs", "samples")

    def neutral(self) -> Tensor:
        return torch.zeros(self.samples)

    def start(self) -> Tensor:
        return 0.1 * torch.randn(self.samples)

    def constrained(self, values: Tensor) -> Tensor:
        if self.norm == "l2":
            return F.normalize(values, dim=0) * self.samples**0.5
        return values.clamp(-1, 1)

    def changed(self, clean: Tensor, values: Tensor) -> Tensor:
        count, start = clean.shape[1], int(torch.randint(self.samples, ()))
        tiled = values.repeat(2 + count // self.samples)[None, start : start + count]
        if self.norm != "l2":
            return clean + self.eps * tiled.clamp(-1, 1)
        return clean + self.eps * (1 if self.snr_db is None else clean.norm()) * F.normalize(tiled)

    def at_random(self, single: Batch, sent: Tensor) -> Tensor:
        return ThreatModel.at_random(self, single, sent)

    def deed(self) -> str:
        return f"adds a fixed pattern that repeats every {self.samples / SAMPLE_RATE:g} s to"


def build(setting: str | None = None) -> Universal:
    return Pattern().configured(setting)
