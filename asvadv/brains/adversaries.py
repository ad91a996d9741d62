"""What a Brain does to its adversary before a batch: a smaller budget, another objective, noise."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks import Objective
from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths, clear_padding, length_mask


def weakened(attack: Any, share: float) -> Any:
    """With this share of its budget and of its step."""
    if share >= 1:
        return attack
    sizes = {name: getattr(attack, name, None) for name in ("eps", "step_size")}
    if sizes["eps"] is None:
        raise AsvadvError("ramp_epochs needs an adversary that has the attribute eps")
    return attack.replace(**{k: _scaled(v, share) for k, v in sizes.items() if v is not None})


def with_objective(attack: Any, objective: Objective) -> Any:
    if getattr(attack, "has_own_objective", True):
        raise AsvadvError(
            "this training_loss supplies the adversary's objective: give it a gradient attack "
            "that has none, such as PGD"
        )
    return attack.replace(objective=objective)


def noisy(values: Tensor, lengths: Tensor | None, sigma: float) -> Tensor:
    """With Gaussian noise on all but the padding."""
    counts = None if lengths is None else absolute_lengths(lengths, values)
    mask = None if counts is None else length_mask(counts, values.shape[1])
    return values + sigma * clear_padding(torch.randn_like(values), mask, 1)


def _scaled(amount: Any, share: float) -> Any:
    if isinstance(amount, Mapping):
        return {name: share * each for name, each in amount.items()}
    return share * amount
