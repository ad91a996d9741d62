"""Objectives for verification trials. Label 1 is a target trial, and 0 a nontarget one."""

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.attacks.objectives import Goal, Objective
from asvadv.errors import AsvadvError


def _wants_acceptance(goal: Goal) -> Tensor:
    return (goal.labels == 1) == goal.targeted


class TrialScore(Objective):
    """An objective that lowers the score of target trials, and raises that of nontarget ones.

    A trial is accepted where the score is above ``threshold``, which only decides
    what counts as fooled.

    Example
    -------
    >>> from asvadv.attacks import BIM
    >>> attack = BIM(eps=0.25, steps=5, objective=TrialScore(threshold=0.3))
    >>> result = attack.run(lambda x: x.sum(1), torch.tensor([[0.5], [0.0]]), torch.tensor([1, 0]))
    >>> result.adversarial.flatten(), result.fooled
    (tensor([0.2500, 0.2500]), tensor([ True, False]))
    """

    def __init__(self, threshold: float = 0.0) -> None:
        self.threshold = threshold

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        excess = logits[:, 1] - logits[:, 0] - self.threshold
        return torch.where(_wants_acceptance(goal), excess, -excess)

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        return (logits[:, 1] - logits[:, 0] > self.threshold) == _wants_acceptance(goal)


class UndetectedTrial(Objective):
    """An objective that flips a trial's decision without alerting a score-difference detector.

    The model returns ``(batch, 1 + draws)``: the score, then the score after the detector's
    transform. With several draws of a random transform, their penalties are averaged (EOT).

    Arguments
    ---------
    threshold : float
        The verifier accepts above it.
    most_difference : float
        The largest score difference to allow. A value below the detector's threshold leaves room
        for a random transform.
    penalty : float
        The weight of any excess over ``most_difference``, against the score's progress.
    margin : float
        How far past ``threshold`` the score is pushed.

    Example
    -------
    >>> objective, nontargets = UndetectedTrial(0.5, most_difference=0.1), Goal(torch.zeros(3))
    >>> objective.fooled(torch.tensor([[0.7, 0.65], [0.7, 0.2], [0.4, 0.4]]), nontargets)
    tensor([ True, False, False])
    """

    def __init__(
        self, threshold: float, most_difference: float, penalty: float = 1.0, margin: float = 0.05
    ) -> None:
        if min(most_difference, penalty, margin) < 0:
            raise AsvadvError("most_difference, penalty and margin must be 0 or more")
        self.threshold = threshold
        self.most_difference = most_difference
        self.penalty = penalty
        self.margin = margin

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        excess = logits[:, 0] - self.threshold
        progress = torch.where(_wants_acceptance(goal), excess, -excess).clamp_max(self.margin)
        return progress - self.penalty * self._excess(logits)

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        wrong = (logits[:, 0] > self.threshold) == _wants_acceptance(goal)
        return wrong & (self._excess(logits) == 0)

    def _excess(self, scores: Tensor) -> Tensor:
        return F.relu((scores[:, 1:] - scores[:, :1]).abs() - self.most_difference).mean(1)
