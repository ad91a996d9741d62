"""What an attack did to each example."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks.budget import Budget


@dataclass(frozen=True)
class AttackResult:
    """Adversarial examples and their measures.

    Attributes
    ----------
    adversarial
        Shaped like the inputs.
    fooled
        ``(batch,)`` booleans: the model is wrong on ``adversarial`` (or, in a targeted
        attack, answers with the target).
    already_fooled
        ``(batch,)`` booleans: the same on the clean input, which is no credit to the attack.
    linf, l2
        ``(batch,)`` norms of the change, in the input's units.
    snr_db
        ``(batch,)`` power of the clean input over that of the change, padding left
        out; infinite where nothing changed.

    For a mapping of modalities, ``adversarial`` is a mapping too, and so are the three
    measures, with an entry for each attacked modality.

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
