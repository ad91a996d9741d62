"""Malafide (Panariello and others, 2023): one linear filter gets spoofs past a countermeasure."""

import torch
from torch import Tensor

from asvadv.threats._universal import Universal, filtered, impulse
from asvadv.threats.base import COUNTERMEASURE


class Malafide(Universal):
    """The centre tap stays 1. The filter's length is its only limit."""

    name, needs_budget, aims_at, prefers_spoofs = "malafide", False, COUNTERMEASURE, True
    taps, weight_decay, counts = 513, 1e-4, ("epochs", "taps")

    def neutral(self) -> Tensor:
        return impulse(self.taps)

    def start(self) -> Tensor:
        return torch.empty(self.taps).uniform_(-0.7, 0.7) / self.taps**0.5

    def constrained(self, values: Tensor) -> Tensor:
        return values.lerp(self.neutral(), self.neutral())

    def changed(self, clean: Tensor, values: Tensor) -> Tensor:
        return filtered(clean, values)

    def deed(self) -> str:
        return f"applies one fixed filter of {self.taps} taps to"


def build(setting: str | None = None) -> Universal:
    return Malafide().configured(setting)
