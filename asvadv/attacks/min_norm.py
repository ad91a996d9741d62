"""The smallest change that fools a model: the loop with a radius that moves."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget, along_batch, normalized
from asvadv.attacks.gradient import Amounts, GradientAttack
from asvadv.attacks.objectives import SignedMargin
from asvadv.attacks.step_rules import StepRule, falling
from asvadv.errors import AsvadvError

# Each falls from its first value to its last: the step and the radius's change, as its shares.
_STEP, _RADIUS_CHANGE = (1.0, 0.05), (0.1, 0.002)


class FMN(GradientAttack):
    """The fast minimum-norm attack (Pintor 2021), which seeks the smallest successful change in L2.

    Each example keeps the smallest change that fooled the model, of at most ``eps``. In the result
    of ``run``, ``l2`` and ``snr_db`` measure it where ``fooled`` is true. An ``objective`` must
    cross 0 where the model is fooled. It attacks one modality. See :class:`GradientAttack` for the
    call and the ``options``.

    Example
    -------
    >>> model = lambda wavs: wavs.sum(1) - 1  # the nearest accepted point is 0.5 away
    >>> FMN(eps=2.0).run(model, torch.zeros(1, 4), torch.tensor([0])).l2.round(decimals=2)
    tensor([0.5000])
    """

    _keeps_best = _finds_smallest = True

    def __init__(self, eps: Amounts, steps: int = 100, **options: Any) -> None:
        super().__init__(eps, steps, **{"norm": "l2", "objective": SignedMargin(), **options})

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        if budget.norm != "l2":
            raise AsvadvError("FMN finds the smallest change in L2: its budget is L2, or an SNR")
        if self.momentum or self.only_improving or self.shrink:
            raise AsvadvError("FMN has a rule of its own: no momentum, only_improving or shrink")
        return _MovingRadius(budget, point, self.steps)


class _MovingRadius(StepRule):
    """The radius shrinks while the model is fooled, and grows while it is not."""

    def __init__(self, budget: Budget, point: Tensor, steps: int) -> None:
        super().__init__(budget, torch.zeros_like(budget.eps), point)
        self._steps, self._step = steps, 0
        self._radius = torch.zeros_like(budget.eps)
        self._smallest = torch.full_like(budget.eps, torch.inf)

    def advance(self, gradient: Tensor, value: Tensor) -> None:
        step, rate = (falling(*ends, self._step / self._steps) for ends in (_STEP, _RADIUS_CHANGE))
        gradient, value = self.budget.without_padding(gradient), along_batch(value, gradient)
        change, fooled = self.point - self.budget.clean, value > 0
        size = _size(change)
        self._smallest = torch.where(fooled, self._smallest.minimum(size), self._smallest)
        # Until it is first fooled, the boundary is taken to be where a linear model has it.
        reach = (size + (-value / _size(gradient)).nan_to_num(0, 0)).maximum(self._radius)
        grown = torch.where(self._smallest.isinf(), reach, self._radius) * (1 + rate)
        shrunk = (self._radius * (1 - rate)).minimum(self._smallest)
        self._radius = torch.where(fooled, shrunk, grown).to(size).minimum(self.budget.eps)
        change = change + step * self._radius * normalized(gradient, 2)
        change = change * (self._radius / _size(change)).nan_to_num(0).clamp_max(1)
        self.point = self.budget.project(self.budget.clean + change)
        self._step += 1


def _size(values: Tensor) -> Tensor:
    return along_batch(values.flatten(1).norm(dim=1), values)
