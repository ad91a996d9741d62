"""TRADES (Zhang and others, 2019): the clean loss, plus how far an attack moves the posteriors."""

from collections.abc import Callable
from functools import partial
from typing import Any

from speechbrain import Stage
from torch import Tensor

from asvadv.attacks.departure import Departure, divergence
from asvadv.brains.batches import half, joined
from asvadv.brains.losses._paired import halves_of, weight_of


def trades_loss(beta: float, brain: Any, clean: Any) -> tuple[Any, Any, Tensor]:
    batch = joined(clean, brain.perturb(clean, objective=Departure(divergence)))
    outputs = brain.compute_forward(batch, Stage.TRAIN)
    plain, attacked = halves_of(brain, outputs, clean)
    loss = brain.compute_objectives(
        half(outputs, 0, brain.batch_size_of(clean)), clean, Stage.TRAIN
    )
    return batch, outputs, loss + beta * divergence(attacked, plain).mean()


def build(beta: str = "6") -> Callable[..., tuple[Any, Any, Tensor]]:
    return partial(trades_loss, weight_of("trades", beta))
