"""The default loss of adversarial training: a weighted sum of the clean and adversarial losses."""

from collections.abc import Callable
from typing import Any

from speechbrain import Stage
from torch import Tensor

from asvadv.brains.batches import half, joined


def weighted_loss(brain: Any, clean: Any) -> tuple[Any, Any, Tensor]:
    weights = brain._setting("clean_weight"), brain._setting("adversarial_weight")
    adversarial = brain.perturb(clean)
    batch = joined(clean, adversarial) if weights[0] else adversarial
    outputs = brain.compute_forward(batch, Stage.TRAIN)
    if weights[0] in (0, weights[1]):
        return batch, outputs, sum(weights) * brain.compute_objectives(outputs, batch, Stage.TRAIN)
    size = brain.batch_size_of(clean)
    clean_loss, adversarial_loss = (
        brain.compute_objectives(half(outputs, which, size), part, Stage.TRAIN)
        for which, part in enumerate((clean, adversarial))
    )
    return batch, outputs, weights[0] * clean_loss + weights[1] * adversarial_loss


def build() -> Callable[..., tuple[Any, Any, Tensor]]:
    return weighted_loss
