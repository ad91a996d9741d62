"""The loop that trains every model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from speechbrain.dataio.batch import PaddedBatch
from speechbrain.processing.features import InputNormalization
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.brains import AtomicCheckpointer
from asvadv.brains.classifier import ClassifierBrain
from asvadv.brains.epochs import EpochBrain
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.steps.runtime import choose_device, join_processes

Optimizer = Callable[..., torch.optim.Optimizer]
Scheduler = Callable[..., torch.optim.lr_scheduler.LRScheduler]
SPEAKER = "spk_id_encoded"


@dataclass(frozen=True)
class Schedule:
    """The optimiser steps once for every ``accumulation`` batches."""

    optimizer: Optimizer
    lr_scheduler: Scheduler
    epochs: int
    batch_size: int
    max_grad_norm: float
    seed: int
    accumulation: int = 1
    precision: str = "fp32"

    def __post_init__(self) -> None:
        if self.epochs < 1 or self.batch_size < 2 or self.seed < 0:
            raise AsvadvError("epochs must be 1 or more, batch_size 2 or more, and seed 0 or more")
        if (factor := self.accumulation) < 1:
            raise AsvadvError(f"grad_accumulation_factor must be 1 or more, not {factor}")

    def adversarial(
        self,
        label: str,
        adversary: Any,
        loss: Any,
        clean_weight: float,
        clean_epochs: int = 0,
        ramp_epochs: int = 0,
        weight_averaging: float = 0.0,
    ) -> dict[str, Any]:
        """The Brain's hparams for the batch field ``label``; the ``adversary`` may be None."""
        if adversary is not None and clean_epochs >= self.epochs:
            cause = f"leaves none of the {self.epochs} epochs to the adversary"
            raise AsvadvError(f"clean_epochs ({clean_epochs}) {cause}")
        if not 0 <= ramp_epochs < (left := self.epochs - clean_epochs) and ramp_epochs:
            raise AsvadvError(f"ramp_epochs ({ramp_epochs}) must be 0 or more, and below {left}")
        if (is_targeted := getattr(adversary, "targeted", False)) and label == SPEAKER:
            raise AsvadvError("training on speakers needs an untargeted adversary")
        hparams: dict[str, Any] = {"label": label}
        hparams |= {"attack_label": "wrong_label" if is_targeted else label}
        hparams |= {"adversary": adversary, "training_loss": loss}
        hparams |= {"ramp_epochs": ramp_epochs, "weight_averaging": weight_averaging}
        return {**hparams, "clean_weight": clean_weight, "clean_epochs": clean_epochs}

    def fit(
        self,
        job: Job,
        network: nn.Module,
        examples: Any,
        hparams: Mapping[str, Any],
        brain_class: type[EpochBrain] = ClassifierBrain,
        subfolder: str = "",
    ) -> None:
        """Train, going on from the last checkpoint. ``hparams`` may hold the epoch ``counter``."""
        parts, device = network.modules(), choose_device(job)
        if any(isinstance(m, InputNormalization) and m.norm_type == "global" for m in parts):
            raise AsvadvError("a global InputNormalization is not saved: use sentence")
        if (precision := self.precision) not in ("fp32", "bf16", *["fp16"] * (device != "cpu")):
            raise AsvadvError(f"precision must be fp32, bf16 or, on a GPU, fp16; not {precision!r}")
        rank, processes = join_processes(job, device)
        run_opts = {
            "distributed_backend": "gloo" if device == "cpu" else "nccl",
            "find_unused_parameters": True,
            "device": device,
            "precision": precision,
            "max_grad_norm": self.max_grad_norm,
            "grad_accumulation_factor": self.accumulation,
            "noprogressbar": not job.options.progress,
        }
        settings = {"counter": EpochCounter(self.epochs), "seed": self.seed}
        settings |= {"lr_scheduler": self.lr_scheduler, **hparams}
        saved = {"model": network, "counter": settings["counter"]}
        checkpointer = AtomicCheckpointer(job.shared_folder / subfolder / "save", saved)
        modules = {"model": brain_class.trainee(network)}
        brain = brain_class(modules, self.optimizer, settings, run_opts, checkpointer)
        brain.log = job.say
        batches = own_batches(len(examples), self.batch_size, rank, processes, self.accumulation)
        workers = 0 if device == "cpu" else job.options.workers  # a CPU's cores are for the model
        options: dict[str, Any] = {"batch_sampler": batches, "num_workers": workers}
        loader = torch.utils.data.DataLoader(examples, collate_fn=PaddedBatch, **options)
        brain.fit(settings["counter"], loader)


def own_batches(
    examples: int, batch_size: int, rank: int, processes: int, accumulation: int = 1
) -> list[list[int]]:
    """One process's run of each whole batch, so that an epoch is the same for any count of them.

    SpeechBrain deals examples out in turn, which would give a process one class of a balanced set.
    An epoch holds whole steps of ``accumulation`` batches, so that no gradient is left unused.
    """
    if examples < 2 * accumulation and accumulation > 1:
        raise AsvadvError(
            f"an epoch of {examples} examples is too short for a step of {accumulation} batches: "
            "lower grad_accumulation_factor"
        )
    each = min(batch_size, examples // accumulation) // processes
    if processes > 1 and (batch_size % processes or not each):
        raise AsvadvError(
            f"batch_size {batch_size} must give each of the {processes} processes an equal share"
        )
    in_step = each * processes * accumulation
    starts = range(rank * each, examples // in_step * in_step, each * processes)
    return [list(range(start, start + each)) for start in starts]
