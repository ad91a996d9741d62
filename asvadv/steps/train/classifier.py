"""Training a speaker classifier."""

from collections.abc import Callable
from typing import Any

import torch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.datasets import RandomCrops
from asvadv.experiment.job import Job
from asvadv.files import write_text
from asvadv.steps.preparing import prepared
from asvadv.steps.train.fitting import adversarial_settings, check_schedule, fit

__all__ = ["train_classifier"]


def train_classifier(
    job: Job,
    model: Callable[..., nn.Module],
    optimizer: Callable[..., torch.optim.Optimizer],
    lr_scheduler: Callable[..., torch.optim.lr_scheduler.LRScheduler],
    adversary: GradientAttack | None,
    clean_weight: float,
    adversarial_weight: float,
    clean_epochs: int,
    epochs: int,
    crops_per_epoch: int | None,
    crop_seconds: float,
    short_crop_epochs: int,
    short_crop_seconds: float,
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    seed: int,
    grad_accumulation_factor: int = 1,
    training_loss: Any = None,
) -> None:
    """Train ``model(n_classes=...)`` on random crops, going on from the last checkpoint.

    Short crops teach as much for less, but a model that never sees long ones is easily
    fooled on whole utterances. So the first ``short_crop_epochs`` may use short ones.
    """
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    weights = {"clean_weight": clean_weight, "adversarial_weight": adversarial_weight}
    adversarial = adversarial_settings(
        adversary, training_loss, "spk_id_encoded", epochs, clean_epochs=clean_epochs, **weights
    )
    data = prepared(job, "train")
    write_text(job.folder / "speakers.txt", "\n".join(data.speakers) + "\n")
    torch.manual_seed(seed)
    network = model(n_classes=len(data.speakers))
    crops = RandomCrops(data, crop_seconds, crops_per_epoch, seed)

    def start_epoch(epoch: int) -> None:
        crops.set_epoch(epoch, short_crop_seconds if epoch <= short_crop_epochs else None)

    hparams = {
        "attack_input": "sig",
        **adversarial,
        "lr_scheduler": lr_scheduler,
        "start_epoch": start_epoch,
        "seed": seed,
    }
    fit(
        job,
        network,
        crops,
        EpochCounter(epochs),
        optimizer,
        hparams,
        batch_size=batch_size,
        precision=precision,
        max_grad_norm=max_grad_norm,
        grad_accumulation_factor=grad_accumulation_factor,
    )
