"""Label-free training after FARE (Schlarmann and others, 2024).

For attacked audio, the model learns to give what a teacher gives for the clean audio.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from speechbrain import Stage
from torch import Tensor, nn

from asvadv.attacks.departure import (
    Departure,
    Distance,
    cosine_distance,
    divergence,
    squared_distance,
)
from asvadv.attacks.victim import as_logits
from asvadv.brains.batches import joined
from asvadv.errors import AsvadvError, suggest

_DISTANCES = {"embeddings": cosine_distance, "logits": divergence, "values": squared_distance}


def distillation_loss(
    teacher: Mapping[str, nn.Module], distance: Distance, brain: Any, clean: Any
) -> tuple[Any, Any, Tensor]:
    size = brain.batch_size_of(clean)
    with brain.replaced(teacher), torch.no_grad():
        targets = as_logits(brain.attack_logits(brain.compute_forward(clean, Stage.VALID)), size)
    weights = [brain._setting("clean_weight"), brain._setting("adversarial_weight")]
    adversarial = brain.perturb(clean, objective=Departure(distance, targets))
    batch = joined(clean, adversarial) if weights[0] else adversarial
    outputs = brain.compute_forward(batch, Stage.TRAIN)
    found, weights = brain.attack_logits(outputs), weights if weights[0] else weights[1:]
    # An augmenter may have stacked several copies of the batch.
    halves = as_logits(found, len(found)).unflatten(0, (-1, len(weights), size)).unbind(1)
    losses = [w * distance(each, targets).mean() for w, each in zip(weights, halves, strict=True)]
    return batch, outputs, torch.stack(losses).sum()


def build(outputs: str = "embeddings", *, brain: Any) -> Callable[..., tuple[Any, Any, Tensor]]:
    """The teacher is ``hparams.teacher``, or else the modules as they are before any checkpoint."""
    if outputs not in _DISTANCES:
        raise AsvadvError(f"distillation={outputs}: {suggest(outputs, _DISTANCES)}")
    teacher = brain._setting("teacher") or copy.deepcopy(dict(brain.modules))
    if not isinstance(teacher, Mapping) or teacher.keys() - brain.modules.keys():
        raise AsvadvError(
            f"teacher must map some of the Brain's modules ({', '.join(brain.modules)}) to others"
        )
    fixed = nn.ModuleDict(teacher).to(brain.device).eval().requires_grad_(False)
    return partial(distillation_loss, dict(fixed), _DISTANCES[outputs])
