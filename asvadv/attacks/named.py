"""The attacks of the literature, as settings of the gradient loop."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget
from asvadv.attacks.gradient import Amounts, GradientAttack
from asvadv.attacks.step_rules import AdamRule, HalvingRule, StepRule, WhitenedAdamRule
from asvadv.errors import AsvadvError


class FGSM(GradientAttack):
    """One step of size ``eps`` (Goodfellow 2015). Shapes and options: ``GradientAttack``.

    Example
    -------
    >>> FGSM(eps=0.5)(lambda x: x[:, 0] - x[:, 1], torch.zeros(1, 2), torch.tensor([1]))
    tensor([[-0.5000,  0.5000]])
    """

    def __init__(self, eps: Amounts, **options: Any) -> None:
        super().__init__(eps, 1, **options)


class BIM(GradientAttack):
    """Steps of ``eps / steps`` from the clean input (Kurakin 2017).

    Shapes and options: ``GradientAttack``.

    Example
    -------
    >>> BIM(eps=0.5, steps=4)(lambda x: x.sum(1), torch.zeros(1, 2), torch.tensor([0]))
    tensor([[0.5000, 0.5000]])
    """

    def __init__(self, eps: Amounts, steps: int = 10, **options: Any) -> None:
        super().__init__(eps, steps, **options)

    def _default_relative_step(self) -> float:
        return 1 / self.steps


class PGD(GradientAttack):
    """Steps of ``2.5 * eps / steps`` from a random start (Madry 2018).

    Shapes and options: ``GradientAttack``.

    Example
    -------
    >>> model, wavs = torch.nn.Linear(16000, 5), 0.1 * torch.randn(2, 16000)
    >>> adversarial = PGD(eps=0.002, steps=10)(model, wavs, torch.tensor([0, 3]))
    >>> bool((adversarial - wavs).abs().max() <= 0.002)
    True
    """

    def __init__(
        self, eps: Amounts, steps: int = 10, *, random_start: bool = True, **options: Any
    ) -> None:
        super().__init__(eps, steps, random_start=random_start, **options)


class APGD(GradientAttack):
    """Steps that begin at ``2 * eps``, and halve when they stop gaining (Croce and Hein 2020).

    Each example keeps the best point of its way. Shapes and options: ``GradientAttack``.

    Example
    -------
    >>> peak = lambda x: -(x - 0.3).abs().sum(1)
    >>> APGD(eps=1.0)(peak, torch.zeros(1, 1), torch.tensor([0])).round(decimals=1)
    tensor([[0.3000]])
    """

    _keeps_best = True

    def __init__(self, eps: Amounts, steps: int = 100, **options: Any) -> None:
        super().__init__(eps, steps, **options)

    def _default_relative_step(self) -> float:
        return 2.0

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        if self.momentum or self.only_improving:
            raise AsvadvError("APGD has a rule of its own: no momentum, and no only_improving")
        return HalvingRule(budget, step_size, point, self.steps)


class AdamPGD(GradientAttack):
    """Small steps by Adam's rule, which find the narrow valleys of a log spectrum that signs miss.

    The step falls from ``6 * eps / steps``, or from ``0.06 * eps`` if that is more. Each
    example keeps the best point of its way. ``whitened`` evens out the spectrogram of a waveform's
    gradient before each step. Shapes and options: ``GradientAttack``.

    Example
    -------
    >>> peak = lambda x: -(x - 0.3).abs().sum(1)
    >>> AdamPGD(eps=1.0)(peak, torch.zeros(1, 1), torch.tensor([0])).round(decimals=1)
    tensor([[0.3000]])
    """

    _keeps_best = True

    def __init__(
        self, eps: Amounts, steps: int = 100, *, whitened: bool = False, **options: Any
    ) -> None:
        super().__init__(eps, steps, **options)
        self.whitened = whitened

    def _default_relative_step(self) -> float:
        return max(0.06, 6 / self.steps)

    def _step_rule(
        self,
        budget: Budget,
        step_size: Tensor,
        point: Tensor,
        generators: Sequence[torch.Generator] | None,
    ) -> StepRule:
        if self.momentum or self.only_improving:
            raise AsvadvError("AdamPGD has a rule of its own: no momentum, and no only_improving")
        rule = WhitenedAdamRule if self.whitened else AdamRule
        return rule(budget, step_size, point, self.steps)
