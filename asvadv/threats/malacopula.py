"""Malacopula (Todisco and others, 2024): a nonlinear filter makes a voice pass for a victim's.

The authors start from random taps and scale the output to full scale. Here the filter starts as
the identity, which needs far fewer updates, and the level stays, so that it is no part of the
attack. No second verifier chooses among the epochs.
"""

import torch
from torch import Tensor

from asvadv.threats._universal import Universal, filtered, impulse
from asvadv.threats.base import VERIFIER


class Malacopula(Universal):
    """Branch ``k`` filters the ``k``-th power of the waveform, under a Bartlett window."""

    name, needs_budget, aims_at = "malacopula", False, VERIFIER
    for_each_victim = prefers_spoofs = True
    lr, epochs, branches, taps, counts = 0.01, 60, 3, 257, ("epochs", "branches", "taps")

    def neutral(self) -> Tensor:
        return impulse(self.taps) * (torch.arange(self.branches) == 0)[:, None]

    def changed(self, clean: Tensor, values: Tensor) -> Tensor:
        peak = clean.abs().max().clamp_min(1e-12)
        powers = torch.cat([(clean / peak) ** (k + 1) for k in range(self.branches)])
        window = torch.bartlett_window(self.taps, periodic=False, device=clean.device)
        mixed = filtered(powers, values * window).sum(0, keepdim=True)
        return mixed * peak / mixed.abs().max().clamp_min(1e-12)

    def deed(self) -> str:
        return f"applies a fixed nonlinear filter of {self.branches} x {self.taps} taps to"


def build(setting: str | None = None) -> Universal:
    return Malacopula().configured(setting)
