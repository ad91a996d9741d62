"""Adversarial logit pairing (Kannan and others, 2018), by the cosine.

A verifier meets speakers who are no class in training. So an attack must not move its outputs in
any direction, and not only in those that change the class.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from asvadv.attacks.departure import cosine_distance
from asvadv.brains.losses._paired import halves_of, weight_of
from asvadv.brains.losses.weighted import weighted_loss
from asvadv.errors import AsvadvError


def pairing_loss(weight: float, brain: Any, clean: Any) -> tuple[Any, Any, Tensor]:
    if not brain._setting("clean_weight"):
        raise AsvadvError("pairing compares with the clean examples: clean_weight must be above 0")
    batch, outputs, loss = weighted_loss(brain, clean)
    return batch, outputs, loss + weight * cosine_distance(*halves_of(brain, outputs, clean)).mean()


def build(weight: str = "30") -> Callable[..., tuple[Any, Any, Tensor]]:
    return partial(pairing_loss, weight_of("pairing", weight))
