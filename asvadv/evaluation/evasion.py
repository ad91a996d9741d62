"""What the suite's attacks maximise, and what their gradients say beforehand."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from asvadv.attacks import CrossEntropy, Goal, Objective
from asvadv.attacks.objectives import SignedMargin
from asvadv.attacks.soft_log import logarithms
from asvadv.evaluation.system import System
from asvadv.threats import Batch, ThreatModel
from asvadv.threats.base import Model
from asvadv.threats.batch import Inputs
from asvadv.user_code import input_gradients

# What can be wrong with an example's gradient.
MISSING, ZERO, NOT_FINITE = "missing", "zero", "not finite"
# Where an attack on several stages stops pushing: the logits' margin, in typical margins, and
# each stage's own.
_ENOUGH_MARGIN, _ENOUGH_STAGE_MARGIN = 0.25, 0.35
_MAX_RANKED_CLASSES = 50


@dataclass
class EvasionLoss(Objective):
    """A wrong answer that every decision stage passes: the margin loss, or cross-entropy.

    With a ``penalty``, the margin counts only up to a point, and nearness to detection costs.
    In a binary task, ``goals`` asks for more or less than a wrong answer: a margin for each class.
    """

    system: System
    scale: float = 1.0
    penalty: float = 0.0
    cross_entropy: bool = False
    goals: tuple[float, float] | None = None

    def __call__(self, logits: Tensor, goal: Goal) -> Tensor:
        classes = self.system.logits(logits)
        if self.cross_entropy:
            return CrossEntropy()(classes, goal)
        margin = SignedMargin()(classes, goal)
        if not (self.penalty and self.system.stages):
            return margin
        shortfall = (_ENOUGH_STAGE_MARGIN - self.system.margins(logits)).relu().sum(1)
        return (margin / self.scale).clamp_max(_ENOUGH_MARGIN) - self.penalty * shortfall

    def fooled(self, logits: Tensor, goal: Goal) -> Tensor:
        if self.goals:
            return self.shortfall(logits, goal) < 0
        classes = self.system.logits(logits)
        wrong = (classes.argmax(1) != goal.labels) & ~classes.isnan().any(1)
        return wrong & self.system.passes(logits)

    def shortfall(self, logits: Tensor, goal: Goal) -> Tensor:
        first, second = self.goals or (0.0, 0.0)
        wanted = torch.where(goal.labels == 0, first, second)
        return wanted - SignedMargin()(self.system.logits(logits), goal)


def two_classes(system: System, batch: Batch, targets: Sequence[int]) -> tuple[Model, Batch]:
    """The system with no classes but each example's own and its target class."""

    def model(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        outputs = system(inputs, lengths)
        hidden = torch.zeros_like(outputs, dtype=torch.bool)
        system.logits(hidden).fill_(True)
        return outputs.masked_fill(hidden.scatter(1, inputs["classes"], False), -torch.inf)

    pairs = torch.stack([batch.labels, batch.labels.new_tensor(targets)], 1)
    return model, batch.with_inputs({"classes": pairs})


def gradient_fault(system: System, single: Batch, threat: ThreatModel) -> str | None:
    def margin(*leaves: Tensor) -> Tensor:
        outputs = system({**single.inputs, **dict(zip(threat.modalities, leaves, strict=True))})
        return EvasionLoss(system)(outputs, Goal(single.labels))

    gradients = input_gradients(margin, [single.inputs[name] for name in threat.modalities])
    found = [gradient for gradient in gradients if gradient is not None]
    if len(found) < len(gradients):
        return MISSING
    if not all(gradient.isfinite().all() for gradient in found):
        return NOT_FINITE
    return None if any(gradient.any() for gradient in found) else ZERO


def graph_of(system: System, single: Batch) -> tuple[bool, bool]:
    """Whether a gradient reaches the audio, and whether it passes the logarithm of a spectrum."""
    found = []

    def outputs(wavs: Tensor) -> Tensor:
        found.extend(logarithms(made := system({**single.inputs, "audio": wavs})))
        return made

    [gradient] = input_gradients(outputs, [single.inputs["audio"]])
    return gradient is not None, bool(found)


@torch.enable_grad()
def nearest_classes(system: System, single: Batch, threat: ThreatModel) -> list[int]:
    """The other classes by the budget that would reach each, were the model linear."""
    leaves = {name: single.inputs[name].detach().requires_grad_() for name in threat.modalities}
    logits, label = system.logits(system({**single.inputs, **leaves}))[0], single.examples[0].label
    by_logit = [n for n in logits.argsort(descending=True).tolist() if n != label]

    def distance(target: int) -> float:
        gap, dual = logits[label] - logits[target], 2 if threat.norm == "l2" else 1
        found = torch.autograd.grad(gap, list(leaves.values()), retain_graph=True)
        slope = sum(each.nan_to_num(0, 0, 0).norm(dual) for each in found)
        return float((gap.detach() / slope).nan_to_num(torch.inf))

    return sorted(by_logit[:_MAX_RANKED_CLASSES], key=distance) + by_logit[_MAX_RANKED_CLASSES:]
