"""Training a speaker classifier, and loading it again."""

from collections.abc import Callable
from pathlib import Path

import torch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.datasets import RandomCrops
from asvadv.errors import AsvadvError
from asvadv.evaluation.identification import Classifier
from asvadv.experiment.job import Job, job_settings
from asvadv.files import read_text, write_text
from asvadv.models.weights import load_weights
from asvadv.steps.fitting import check_schedule, find_weights, fit
from asvadv.steps.preparing import prepared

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
) -> None:
    """Train ``model(n_classes=...)`` on random crops, going on from the last checkpoint.

    Short crops teach as much for less, but a model that never sees long ones is easily
    fooled on whole utterances. So the first ``short_crop_epochs`` may use short ones.
    """
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    if adversary is not None and clean_epochs >= epochs:
        raise AsvadvError(
            f"clean_epochs ({clean_epochs}) leaves none of the {epochs} epochs to the adversary"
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
        "label": "spk_id_encoded",
        "adversary": adversary,
        "clean_weight": clean_weight,
        "adversarial_weight": adversarial_weight,
        "clean_epochs": clean_epochs,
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


def load_classifier(folder: Path, device: str = "cpu") -> Classifier:
    """The system that ``train_classifier`` left in a folder. Its ``hparams.yaml`` is code."""
    weights = find_weights(folder)
    speakers = read_text(folder / "speakers.txt").split()
    model = job_settings(folder).part("model").build()(n_classes=len(speakers))
    load_weights(model, weights)
    return Classifier(folder.name, model.to(device).eval(), speakers, device)
