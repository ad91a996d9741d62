"""Training BTAS's countermeasures, once for each seed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.brains.classifier import ClassifierBrain, SynchronyBrain
from asvadv.data.excerpts import BalancedExcerpts, Clips
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.models import LSTMFusion
from asvadv.models.clips import frame_rate_of
from asvadv.steps.prepare.btas import utterance_table
from asvadv.steps.preparing import prepared
from asvadv.steps.train.fitting import Optimizer, Schedule, Scheduler

__all__ = ["train_countermeasures"]


def train_countermeasures(
    job: Job,
    model: Callable[[], nn.Module],
    seconds: float,
    synchrony_weight: float,
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
    epochs: int,
    examples_per_epoch: int | None,
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    runs: int,
    seed: int,
    grad_accumulation_factor: int = 1,
    adversary: GradientAttack | None = None,
    training_loss: Any = None,
    clean_weight: float = 1.0,
    clean_epochs: int = 0,
    ramp_epochs: int = 0,
    weight_averaging: float = 0.0,
    attacks_alike: bool = False,
) -> None:
    """Train the countermeasure ``model()`` ``runs`` times, each with another seed.

    It trains on random excerpts of ``seconds``, with video if the model takes it, and leaves
    checkpoints in ``run1``, ``run2`` and so on. Both classes come equally often; with
    ``attacks_alike``, the spoofing attacks come about equally often too. ``synchrony_weight``
    weighs an ``LSTMFusion``'s loss on the match of lips and sound.
    :class:`~asvadv.brains.AdversarialBrain` explains ``adversary`` and the settings that go with
    it.
    """
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor, precision)
    if runs < 1 or seconds <= 0 or isinstance(model, nn.Module):
        raise AsvadvError("runs must be 1 or more, seconds above 0, and the model a !name:")
    hparams = schedule.adversarial(
        "label", adversary, training_loss, clean_weight, clean_epochs, ramp_epochs, weight_averaging
    )
    for run in range(1, runs + 1):
        torch.manual_seed(seed + run)
        network = model()
        clips = clips_for(job, network, "train")
        examples = BalancedExcerpts(clips, seconds, examples_per_epoch, seed + run)
        if attacks_alike:
            examples.weigh_alike(utterance_table(job, "train", "utt2attack"))
        hparams |= {"attack_input": ["audio", "video"] if clips.crops else "audio"}
        hparams |= {"start_epoch": examples.set_epoch, "synchrony_weight": synchrony_weight}
        synchronous = synchrony_weight and isinstance(network, LSTMFusion)
        brain = SynchronyBrain if synchronous else ClassifierBrain
        job.say(f"run {run} of {runs}")
        schedule.fit(job, network, examples, hparams | {"seed": seed + run}, brain, f"run{run}")


def clips_for(job: Job, model: nn.Module, part: str) -> Clips:
    """A set as a model needs it: all of the audio, or what has video."""
    if frame_rate_of(model) is None:
        return Clips(prepared(job, part))
    if reason := job.why_unusable("mouths"):
        raise AsvadvError(
            f"{job.name} needs video, and {reason}: stages 2 to 5 make it from a video map"
        )
    return Clips.read(job.input("mouths"), part)
