"""An objective with no labels: to move a model's outputs away from what they should be."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from asvadv.attacks.objectives import Goal, Objective

Distance = Callable[[Tensor, Tensor], Tensor]


def divergence(logits: Tensor, targets: Tensor) -> Tensor:
    """KL(targets || logits) of the posteriors over the last axis, in nats."""
    wanted = targets.log_softmax(-1)
    return (wanted.exp() * (wanted - logits.log_softmax(-1))).sum(-1)


def cosine_distance(embeddings: Tensor, targets: Tensor) -> Tensor:
    return 1 - F.cosine_similarity(embeddings, targets, dim=-1)


def squared_distance(values: Tensor, targets: Tensor) -> Tensor:
    return (values - targets).square().mean(-1)


class Departure(Objective):
    """The ``distance`` from ``targets``, or else from the model's own clean outputs."""

    uses_labels = False

    def __init__(self, distance: Distance, targets: Tensor | None = None) -> None:
        self.distance, self.targets, self.compares_batch = distance, targets, targets is None

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        targets = goal.clean_logits if self.targets is None else self.targets
        assert targets is not None
        return self.distance(logits, targets)
