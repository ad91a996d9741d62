"""Training BTAS's countermeasures, once for each seed, and loading them again."""

from collections.abc import Callable
from pathlib import Path

import torch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.brains.classifier import ClassifierBrain, SynchronyBrain
from asvadv.data.excerpts import BalancedExcerpts, Clips
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job, job_settings
from asvadv.models import LSTMFusion
from asvadv.models.clips import frame_rate_of
from asvadv.models.weights import load_weights
from asvadv.steps.fitting import check_schedule, find_weights, fit
from asvadv.steps.preparing import prepared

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
) -> None:
    """Train ``model()`` so many times, on random excerpts with both classes equally often.

    ``synchrony_weight`` adds the synchrony loss of an ``LSTMFusion``.
    """
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    if runs < 1 or seconds <= 0 or isinstance(model, nn.Module):
        raise AsvadvError("runs must be 1 or more, seconds above 0, and the model a !name:")
    for run in range(1, runs + 1):
        torch.manual_seed(seed + run)
        network = model()
        clips = clips_for(job, network, "train")
        examples = BalancedExcerpts(clips, seconds, examples_per_epoch, seed + run)
        hparams = {
            "attack_input": ["audio", "video"] if clips.crops else "audio",
            "label": "label",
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


def load_run(folder: Path, run: int = 1, device: str = "cpu") -> nn.Module:
    """One of the models that were trained in a folder. Its ``hparams.yaml`` is code."""
    model = job_settings(folder).part("model").build()()
    load_weights(model, find_weights(folder / f"run{run}"))
    return model.to(device).eval()


def clips_for(job: Job, model: nn.Module, part: str) -> Clips:
    """A set as a model needs it: all of the audio, or what has video."""
    if frame_rate_of(model) is None:
        return Clips(prepared(job, part))
    if reason := job.why_unusable("mouths"):
        raise AsvadvError(
            f"{job.name} needs video, and {reason}: stages 2 to 5 make it from a video map, for "
            "systems with 'fusion' in their name"
        )
    return Clips.read(job.input("mouths"), part)
