"""Training a speaker classifier."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.datasets import RandomCrops
from asvadv.experiment.job import Job
from asvadv.files import write_text
from asvadv.steps.preparing import prepared
from asvadv.steps.train.fitting import SPEAKER, Optimizer, Schedule, Scheduler

__all__ = ["train_classifier"]


def train_classifier(
    job: Job,
    model: Callable[..., nn.Module],
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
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
    ramp_epochs: int = 0,
    weight_averaging: float = 0.0,
) -> None:
    """Train the speaker classifier ``model(n_classes=...)`` on random crops of the training set.

    It resumes from the last checkpoint, and leaves the weights and ``speakers.txt``, the classes in
    order. The first ``short_crop_epochs`` take cheaper crops of ``short_crop_seconds``. End with
    long crops, since a model that never sees them is easily fooled on whole utterances.
    :class:`~asvadv.brains.AdversarialBrain` explains ``adversary`` and the settings that go with
    it.
    """
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor, precision)
    hparams = schedule.adversarial(
        SPEAKER, adversary, training_loss, clean_weight, clean_epochs, ramp_epochs, weight_averaging
    )
    data = prepared(job, "train")
    write_text(job.folder / "speakers.txt", "\n".join(data.speakers) + "\n")
    torch.manual_seed(seed)
    network = model(n_classes=len(data.speakers))
    crops = RandomCrops(data, crop_seconds, crops_per_epoch, seed)

    def start_epoch(epoch: int) -> None:
        crops.set_epoch(epoch, short_crop_seconds if epoch <= short_crop_epochs else None)

    hparams |= {"attack_input": "sig", "adversarial_weight": adversarial_weight}
    schedule.fit(job, network, crops, hparams | {"start_epoch": start_epoch})
