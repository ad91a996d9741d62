"""Training BTAS's countermeasures, once for each seed."""

from collections.abc import Callable
from typing import Any

import torch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.brains.classifier import ClassifierBrain, SynchronyBrain
from asvadv.data.excerpts import BalancedExcerpts, Clips
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.models import LSTMFusion
from asvadv.models.clips import frame_rate_of
from asvadv.steps.preparing import prepared
from asvadv.steps.train.fitting import adversarial_settings, check_schedule, fit

__all__ = ["train_countermeasures"]


def train_countermeasures(
    job: Job,
    model: Callable[[], nn.Module],
    seconds: float,
    synchrony_weight: float,
    optimizer: Callable[..., torch.optim.Optimizer],
    lr_scheduler: Callable[..., torch.optim.lr_scheduler.LRScheduler],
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
) -> None:
    """Train ``model()`` so many times, on random excerpts with both classes equally often.

    ``synchrony_weight`` adds the synchrony loss of an ``LSTMFusion``.
    """
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    if runs < 1 or seconds <= 0 or isinstance(model, nn.Module):
        raise AsvadvError("runs must be 1 or more, seconds above 0, and the model a !name:")
    schedule = {"clean_weight": clean_weight, "clean_epochs": clean_epochs}
    adversarial = adversarial_settings(adversary, training_loss, "label", epochs, **schedule)
    for run in range(1, runs + 1):
        torch.manual_seed(seed + run)
        network = model()
        clips = clips_for(job, network, "train")
        examples = BalancedExcerpts(clips, seconds, examples_per_epoch, seed + run)
        hparams = {
            "attack_input": ["audio", "video"] if clips.crops else "audio",
            **adversarial,
            "synchrony_weight": synchrony_weight,
            "lr_scheduler": lr_scheduler,
            "start_epoch": examples.set_epoch,
            "seed": seed + run,
        }
        synchronous = synchrony_weight and isinstance(network, LSTMFusion)
        job.say(f"run {run} of {runs}")
        fit(
            job,
            network,
            examples,
            EpochCounter(epochs),
            optimizer,
            hparams,
            batch_size=batch_size,
            precision=precision,
            max_grad_norm=max_grad_norm,
            grad_accumulation_factor=grad_accumulation_factor,
            brain_class=SynchronyBrain if synchronous else ClassifierBrain,
            subfolder=f"run{run}",
        )


def clips_for(job: Job, model: nn.Module, part: str) -> Clips:
    """A set as a model needs it: all of the audio, or what has video."""
    if frame_rate_of(model) is None:
        return Clips(prepared(job, part))
    if reason := job.why_unusable("mouths"):
        raise AsvadvError(
            f"{job.name} needs video, and {reason}: stages 2 to 5 make it from a video map"
        )
    return Clips.read(job.input("mouths"), part)
