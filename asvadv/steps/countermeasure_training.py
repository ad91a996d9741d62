"""Training a countermeasure on stored features, and loading it again."""

from collections.abc import Callable
from pathlib import Path

import torch
from speechbrain.utils.epoch_loop import EpochCounter, EpochCounterWithStopper
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.balanced import BalancedFeatures
from asvadv.data.labels import CM_CLASSES
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import single_eps
from asvadv.experiment.job import Job, job_settings
from asvadv.models.weights import load_weights
from asvadv.steps.features import open_store
from asvadv.steps.fitting import check_schedule, find_weights, fit
from asvadv.steps.preparing import prepared

__all__ = ["train_countermeasure"]


def train_countermeasure(
    job: Job,
    model: Callable[..., nn.Module],
    start_from: str | None,
    optimizer: Callable[..., torch.optim.Optimizer],
    lr_scheduler: Callable[..., torch.optim.lr_scheduler.LRScheduler],
    epochs: int,
    examples_per_epoch: int | None,
    crop_frames: int | None,
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    seed: int,
    adversary: GradientAttack | None = None,
    clean_weight: float = 0.0,
    ramp_epochs: int = 0,
    patience: int | None = None,
    tolerance: float = 0.0,
    grad_accumulation_factor: int = 1,
) -> None:
    """Train ``model(n_classes=2)`` on balanced batches, from ``start_from``'s weights if named.

    Over the first ``ramp_epochs`` the adversary's budget grows to its full size. After
    them, training has converged, and stops, once ``patience`` epochs in a row have not
    lowered the best training loss by the share ``tolerance``.
    """
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    if not 0 <= ramp_epochs < epochs:
        raise AsvadvError(f"ramp_epochs ({ramp_epochs}) must be 0 or more, and below {epochs}")
    data = prepared(job, "train")
    features = open_store(job.input("features"), "train")
    examples = BalancedFeatures(data, features, examples_per_epoch, crop_frames, seed)
    torch.manual_seed(seed)
    network = model(n_classes=len(CM_CLASSES))
    if start_from:
        load_weights(network, find_weights(job.input(f"train/{start_from}")))
    counter = _counter(epochs, ramp_epochs, patience, tolerance)

    def start_epoch(epoch: int) -> dict[str, GradientAttack | None]:
        examples.set_epoch(epoch)
        return {"adversary": adversary and _weakened(adversary, epoch / (ramp_epochs + 1))}

    hparams = {
        "attack_input": "feats",
        "label": "label",
        "attack_label": "wrong_label" if adversary and adversary.targeted else "label",
        "adversary": adversary,
        "clean_weight": clean_weight,
        "lr_scheduler": lr_scheduler,
        "start_epoch": start_epoch,
        "seed": seed,
    }
    fit(
        job,
        network,
        examples,
        counter,
        optimizer,
        hparams,
        batch_size=batch_size,
        precision=precision,
        max_grad_norm=max_grad_norm,
        grad_accumulation_factor=grad_accumulation_factor,
    )
    if counter.current < epochs:
        job.say(f"converged after {counter.current} of {epochs} epochs")


def load_countermeasure(folder: Path) -> nn.Module:
    """The model that ``train_countermeasure`` left in a folder. Its ``hparams.yaml`` is code."""
    weights = find_weights(folder)
    model = job_settings(folder).part("model").build()(n_classes=len(CM_CLASSES))
    load_weights(model, weights)
    return model.eval()


def _counter(epochs: int, ramp_epochs: int, patience: int | None, tolerance: float) -> EpochCounter:
    if patience is None:
        return EpochCounter(epochs)
    if patience < 1 or not 0 <= tolerance < 1:
        raise AsvadvError("patience must be 1 or more, and tolerance from 0 to below 1")
    counter = EpochCounterWithStopper(epochs, patience, ramp_epochs, "min")
    counter.min_delta = tolerance
    return counter


def _weakened(attack: GradientAttack, share: float) -> GradientAttack:
    if share >= 1:
        return attack
    step = attack.step_size
    return attack.replace(
        eps=share * single_eps(attack),
        step_size=share * step if isinstance(step, int | float) else step,
    )
