"""What an attack did to each example."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget


@dataclass(frozen=True)
class AttackResult:
    """Adversarial examples with their success and their size, as ``GradientAttack.run`` gives them.

    For a mapping of modalities, ``adversarial`` is a mapping too. So are ``linf``, ``l2`` and
    ``snr_db``, with an entry for each attacked modality.

    Attributes
    ----------
    adversarial
        Shaped like the inputs.
    fooled
        ``(batch,)`` booleans: the model is wrong on ``adversarial`` (or, in a targeted
        attack, answers with the target).
    already_fooled
        ``(batch,)`` booleans: the model was already fooled on the clean input.
    linf
        ``(batch,)`` L-inf norms of the change, in the input's units.
    l2
        ``(batch,)`` L2 norms of the change, in the input's units.
    snr_db
        ``(batch,)`` power of the clean input over that of the change, in dB, with padding left
        out; infinite where nothing changed.

    Example
    -------
    >>> from asvadv.attacks import FGSM
    >>> model = torch.nn.Linear(100, 2)
    >>> result = FGSM(eps=0.01).run(model, torch.ones(1, 100), torch.tensor([0]))
    >>> round(result.linf.item(), 4), round(result.snr_db.item())
    (0.01, 40)
    """

    adversarial: Any
    fooled: Tensor
    already_fooled: Tensor
    linf: Any
    l2: Any
    snr_db: Any


def measure(adversarial: Tensor, budget: Budget) -> dict[str, Tensor]:
    """Each example's ``linf``, ``l2`` and ``snr_db``."""
    change = (adversarial - budget.clean).flatten(1)
    l2 = change.norm(dim=1)
    signal = budget.without_padding(budget.clean).flatten(1).norm(dim=1)
    snr_db = torch.where(l2 > 0, 20 * (signal / l2).log10(), torch.inf)
    return {"linf": change.abs().amax(1), "l2": l2, "snr_db": snr_db}
