"""What an attack maximises."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.attacks.sinkhorn import sinkhorn_plan
from asvadv.errors import AsvadvError

_FAINT_SLOPE = 1e-12


@dataclass(frozen=True)
class Goal:
    """What the attacker wants, as an objective sees it.

    ``labels`` is ``(batch,)``: the classes to leave or, if ``targeted``, to reach.
    ``clean_logits`` is ``(batch, classes)`` for objectives with ``compares_batch`` set.

    Example
    -------
    >>> Margin(50)(torch.tensor([[3.0, 1.0]]), Goal(torch.tensor([1]), targeted=True))
    tensor([-52.])
    """

    labels: Tensor
    targeted: bool = False
    clean_logits: Tensor | None = None


class Objective:
    """Base of objectives: ``(batch, classes)`` logits to ``(batch,)`` values to maximise.

    Set ``compares_batch`` if a value depends on the clean logits or on other examples:
    the attack then supplies ``goal.clean_logits`` and logits for the whole batch. Clear
    ``uses_labels`` if the objective cannot aim at a class.

    Example
    -------
    >>> class LowerOwnLogit(Objective):
    ...     def __call__(self, logits, goal):
    ...         own = logits.gather(1, goal.labels[:, None])[:, 0]
    ...         return own if goal.targeted else -own
    >>> LowerOwnLogit()(torch.tensor([[3.0, 1.0]]), Goal(torch.tensor([0])))
    tensor([-3.])
    """

    compares_batch = False
    uses_labels = True

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        raise NotImplementedError

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        """Whether the attack has succeeded on each example, as ``(batch,)`` booleans."""
        return (logits.argmax(1) == goal.labels) == goal.targeted

    def shortfall(self, logits: Tensor, goal: Goal) -> Tensor:
        """How far each example's logits are from success, as ``(batch,)``; ``give_up`` uses it."""
        return -SignedMargin()(logits, goal)


def _own_and_others(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    index = labels[:, None]
    return logits.gather(1, index)[:, 0], logits.scatter(1, index, -torch.inf)


class CrossEntropy(Objective):
    """Cross-entropy of the label, in nats; negated for a targeted attack.

    Example
    -------
    >>> CrossEntropy()(torch.zeros(1, 2), Goal(torch.tensor([0])))
    tensor([0.6931])
    """

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        own, others = _own_and_others(logits, goal.labels)
        # A confident model must not look robust. This form keeps the label's gradient when its
        # probability rounds to 1, and the faint slope keeps the direction after underflow.
        deficit = others.logsumexp(1) - own
        loss = F.softplus(deficit) + _FAINT_SLOPE * (deficit - deficit.detach())
        return -loss if goal.targeted else loss


class SignedMargin(Objective):
    """How far the wanted class leads: it is above 0 where the attack has succeeded."""

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        own, others = _own_and_others(logits, goal.labels)
        margin = own - others.amax(1)
        return margin if goal.targeted else -margin


class Margin(Objective):
    """Carlini and Wagner's loss: push the label's logit ``margin`` below the best other class.

    A targeted attack pushes it ``margin`` above. The value is at most 0.

    Example
    -------
    >>> Margin(50)(torch.tensor([[3.0, 1.0, 2.0]]), Goal(torch.tensor([0])))
    tensor([-51.])
    """

    def __init__(self, margin: float = 50.0) -> None:
        self.margin = margin

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        return -F.relu(self.margin - SignedMargin()(logits, goal))


class FeatureScattering(Objective):
    """Optimal-transport distance between a batch's clean and adversarial logits.

    The cost is one minus the cosine. Each example gets its share of the distance,
    so the mean over the batch is the distance. No gradient flows through the plan:
    what remains is the gradient of the regularised distance. It vanishes at the
    clean point, so the attack needs a random start.

    Arguments
    ---------
    regularization : float
        Sinkhorn's entropy weight.
    iterations, tolerance
        Sinkhorn stops after so many iterations, or at this L1 error of the marginals.

    Example
    -------
    >>> clean = torch.eye(2)
    >>> FeatureScattering()(-clean, Goal(torch.tensor([0, 1]), clean_logits=clean))
    tensor([1., 1.])
    """

    compares_batch = True
    uses_labels = False

    def __init__(
        self, regularization: float = 0.01, iterations: int = 100, tolerance: float = 0.01
    ) -> None:
        if regularization <= 0 or iterations < 1:
            raise AsvadvError("FeatureScattering needs regularization > 0 and iterations >= 1")
        self.regularization = regularization
        self.iterations = iterations
        self.tolerance = tolerance

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        if goal.clean_logits is None:
            raise AsvadvError("FeatureScattering needs goal.clean_logits")
        clean = F.normalize(goal.clean_logits, dim=1, eps=1e-6)
        cost = 1 - clean @ F.normalize(logits, dim=1, eps=1e-6).T
        plan = sinkhorn_plan(cost, self.regularization, self.iterations, self.tolerance)
        return len(logits) * (plan * cost).sum(0)


class WeightedSum(Objective):
    """Several objectives added up; weights are 1 unless given, and 0 drops a term.

    Cross-entropy, feature scattering and margin make the adversary of hybrid
    adversarial training.

    Example
    -------
    >>> both = WeightedSum([CrossEntropy(), Margin(50)], weights=[1.0, 0.1])
    >>> both(torch.zeros(1, 2), Goal(torch.tensor([0])))
    tensor([-4.3069])
    """

    def __init__(
        self, objectives: Sequence[Objective], weights: Sequence[float] | None = None
    ) -> None:
        weights = [1.0] * len(objectives) if weights is None else weights
        if len(weights) != len(objectives):
            raise AsvadvError(f"{len(weights)} weights for {len(objectives)} objectives")
        self._terms = [term for term in zip(weights, objectives, strict=True) if term[0] != 0]
        if not self._terms:
            raise AsvadvError("WeightedSum needs an objective whose weight is not 0")
        self.compares_batch = any(objective.compares_batch for _, objective in self._terms)
        self.uses_labels = any(objective.uses_labels for _, objective in self._terms)

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        return torch.stack([weight * term(logits, goal) for weight, term in self._terms]).sum(0)

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        return self._terms[0][1].fooled(logits, goal)
