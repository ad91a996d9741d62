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
    """The fast gradient sign method (Goodfellow 2015): one step of size ``eps``.

    See :class:`GradientAttack` for the call and the ``options``.

    Example
    -------
    >>> FGSM(eps=0.5)(lambda x: x[:, 0] - x[:, 1], torch.zeros(1, 2), torch.tensor([1]))
    tensor([[-0.5000,  0.5000]])
    """

    def __init__(self, eps: Amounts, **options: Any) -> None:
        super().__init__(eps, 1, **options)


class BIM(GradientAttack):
    """The basic iterative method (Kurakin 2017): steps of ``eps / steps`` from the clean input.

    See :class:`GradientAttack` for the call and the ``options``.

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
    """Projected gradient descent (Madry 2018): steps of ``2.5 * eps / steps`` from a random start.

    A step is at most ``eps``. See :class:`GradientAttack` for the call and the ``options``.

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
    """Auto-PGD (Croce and Hein 2020): steps begin at ``2 * eps``, and halve when progress stalls.

    Each example keeps the best point that it has visited. See :class:`GradientAttack` for the call
    and the ``options``.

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
    """PGD with small steps by Adam's rule, which suits models that take a log spectrum.

    Their loss has narrow valleys, which steps along the gradient's sign pass over. The step size
    falls from ``6 * eps / steps``, or from ``0.06 * eps`` if that is more. Each example keeps the
    best point that it has visited. ``whitened`` evens out the spectrogram of a waveform's gradient
    before each step. See :class:`GradientAttack` for the call and the ``options``.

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
