"""Training a countermeasure, on stored features or on waveforms."""

from collections.abc import Callable
from typing import Any

import torch
from speechbrain.utils.epoch_loop import EpochCounter, EpochCounterWithStopper
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.balanced import Balanced, BalancedFeatures
from asvadv.data.excerpts import BalancedExcerpts, Clips
from asvadv.data.labels import CM_CLASSES
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job, job_settings
from asvadv.loaders.experiment import find_weights, load_countermeasure
from asvadv.models.weights import fill, load_weights
from asvadv.steps.prepare.features import open_store
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import take_untrained, watch_named_files
from asvadv.steps.train.fitting import Optimizer, Schedule, Scheduler

__all__ = ["train_countermeasure"]


def train_countermeasure(
    job: Job,
    model: Callable[..., nn.Module],
    start_from: str | None,
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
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
    training_loss: Any = None,
    waveform_seconds: float | None = None,
    clean_epochs: int = 0,
    weight_averaging: float = 0.0,
) -> None:
    """Train the countermeasure ``model(n_classes=2)`` on balanced batches, and leave a checkpoint.

    ``start_from`` names a trained system whose weights it begins with. It takes the stored
    features, cut to ``crop_frames`` if that is set; or, with ``waveform_seconds``, excerpts of the
    audio. With 0 ``epochs`` such a waveform model is used untrained, which suits a pretrained one.

    :class:`~asvadv.brains.AdversarialBrain` explains ``adversary`` and the settings that go with
    it. After ``clean_epochs`` and ``ramp_epochs``, training stops early once ``patience`` epochs in
    a row have not lowered the best training loss by the share ``tolerance``.
    """
    watch_named_files(job, "model")
    if epochs == 0 and waveform_seconds and not start_from:
        model(n_classes=len(CM_CLASSES))  # so that a bad source stops this stage
        return take_untrained(job)
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor, precision)
    hparams = schedule.adversarial(
        "label", adversary, training_loss, clean_weight, clean_epochs, ramp_epochs, weight_averaging
    )
    data = prepared(job, "train")
    examples: Balanced
    if waveform_seconds is None:
        features = open_store(job.input("features"), "train")
        examples = BalancedFeatures(data, features, examples_per_epoch, crop_frames, seed)
    elif waveform_seconds > 0:
        examples = BalancedExcerpts(Clips(data), waveform_seconds, examples_per_epoch, seed)
    else:
        raise AsvadvError(f"waveform_seconds must be above 0, not {waveform_seconds}")
    torch.manual_seed(seed)
    network = model(n_classes=len(CM_CLASSES))
    if start_from:
        origin = job.input(f"train/{start_from}")
        if job_settings(origin).node["epochs"]:
            load_weights(network, find_weights(origin))
        else:
            fill(network, load_countermeasure(origin).state_dict(), origin, "such model")
    counter = _counter(epochs, clean_epochs + ramp_epochs, patience, tolerance)
    hparams |= {"attack_input": "audio" if waveform_seconds else "feats", "counter": counter}
    schedule.fit(job, network, examples, hparams | {"start_epoch": examples.set_epoch})
    if counter.current < epochs:
        job.say(f"converged after {counter.current} of {epochs} epochs")


def _counter(epochs: int, ramp_epochs: int, patience: int | None, tolerance: float) -> EpochCounter:
    if patience is None:
        return EpochCounter(epochs)
    if patience < 1 or not 0 <= tolerance < 1:
        raise AsvadvError("patience must be 1 or more, and tolerance from 0 to below 1")
    counter = EpochCounterWithStopper(epochs, patience, ramp_epochs, "min")
    counter.min_delta = tolerance
    return counter
