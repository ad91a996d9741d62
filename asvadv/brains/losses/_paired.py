"""What the losses share that compare a model's clean and adversarial outputs."""

import math
from typing import Any

from torch import Tensor

from asvadv.attacks.victim import as_logits
from asvadv.brains.batches import half
from asvadv.errors import AsvadvError


def halves_of(brain: Any, outputs: Any, clean: Any) -> list[Tensor]:
    """The clean and the adversarial logits, from the outputs for both batches joined."""
    size = brain.batch_size_of(clean)
    parts = (brain.attack_logits(half(outputs, which, size)) for which in (0, 1))
    return [as_logits(each, len(each)) for each in parts]


def weight_of(loss: str, setting: str) -> float:
    try:
        weight = float(setting)
    except ValueError:
        weight = math.nan
    if not 0 <= weight < math.inf:
        raise AsvadvError(f"{loss}={setting}: give a weight of 0 or more, as in {loss}=6")
    return weight
