"""The momentum iterative attack."""

from typing import Any

from asvadv.attacks.gradient import Amounts
from asvadv.attacks.named import BIM


class MIFGSM(BIM):
    """Momentum iterative FGSM (Dong 2018): BIM along a decaying sum of L1-normalised gradients.

    ``momentum`` is the decay. See :class:`GradientAttack` for the call and the ``options``.

    Example
    -------
    >>> import torch
    >>> attack = MIFGSM(eps=0.5, steps=4, momentum=0.6)
    >>> attack(lambda x: x.sum(1), torch.zeros(1, 2), torch.tensor([1]))
    tensor([[-0.5000, -0.5000]])
    """

    def __init__(
        self, eps: Amounts, steps: int = 10, *, momentum: float = 1.0, **options: Any
    ) -> None:
        super().__init__(eps, steps, momentum=momentum, **options)


def build(steps: str = "100") -> MIFGSM:
    """As ``audit --attack mifgsm`` runs it: the steps are long enough to cross the ball."""
    return MIFGSM(0, int(steps), relative_step=min(1.0, 2.5 / int(steps)))
