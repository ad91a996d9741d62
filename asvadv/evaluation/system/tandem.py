"""A verifier behind a countermeasure, as one system that accepts only what both accept."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.victim import as_logits
from asvadv.evaluation.system.base import Response, System
from asvadv.threats.base import COUNTERMEASURE, VERIFIER
from asvadv.threats.batch import Batch, Inputs

# In typical margins. The gradient follows both models while they are about this close.
_SOFTNESS = 0.25


class TandemSystem(System):
    """Its score is the smaller of the two margins, each in units of its ``scales``.

    ``thresholds`` and ``scales`` have the verifier's first. A channel and a defence lie before
    both models.
    """

    def __init__(self, model: Any, name: str, countermeasure: System, **more: Any) -> None:
        super().__init__(model, name, binary=True, **more)
        self.countermeasure = countermeasure
        self.thresholds, self.scales = (0.0, 0.0), (1.0, 1.0)

    @property
    def takes_lengths(self) -> bool:
        return super().takes_lengths and self.countermeasure.takes_lengths

    @property
    def decision(self) -> tuple[float, ...]:
        return *self.thresholds, *self.scales

    def respond(self, inputs: Inputs, lengths: Tensor | None = None) -> Response:
        inputs = self.received(inputs)
        both = [self._margin(part, inputs, lengths) for part in (VERIFIER, COUNTERMEASURE)]
        both = list(torch.broadcast_tensors(*both))
        scaled = torch.stack([each / unit for each, unit in zip(both, self.scales, strict=True)], 1)
        score = scaled.amin(1).detach()
        # The gradient of one model alone would make the pair look robust, and nothing would tell.
        if all(each.requires_grad for each in both):
            # That of the plain minimum would undo one model's gain with each step on the other.
            soft = -_SOFTNESS * (-scaled / _SOFTNESS).logsumexp(1)
            score = score + (soft - soft.detach())
        return Response(as_logits(score, len(score)), parts=torch.stack(both, 1).detach())

    def for_attack(
        self, batch: Batch, part: str | None = None
    ) -> tuple[Callable[..., Tensor], Batch]:
        return (self if part is None else partial(self._alone, part)), batch

    def _alone(self, part: str, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        margin = self._margin(part, self.received(inputs), lengths)
        return as_logits(margin, len(margin))

    def _margin(self, part: str, inputs: Inputs, lengths: Tensor | None) -> Tensor:
        if part == VERIFIER:
            return self._trial_scores(inputs, lengths).flatten().float() - self.thresholds[0]
        with self.countermeasure.attacked_within(self.while_attacked):
            logits = self.countermeasure({"audio": self._defended(inputs)}, lengths).float()
        return logits[:, 1] - logits[:, 0] - self.thresholds[1]
