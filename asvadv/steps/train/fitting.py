"""What the training of every model shares: the loop, and loading what it saved."""

from collections.abc import Callable, Mapping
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


def check_schedule(epochs: int, batch_size: int, seed: int, accumulation: int = 1) -> None:
    if epochs < 1 or batch_size < 2 or seed < 0:
        raise AsvadvError("epochs must be 1 or more, batch_size 2 or more, and seed 0 or more")
    if accumulation < 1:
        raise AsvadvError(f"grad_accumulation_factor must be 1 or more, not {accumulation}")


def fit(
    job: Job,
    network: nn.Module,
    examples: Any,
    counter: EpochCounter,
    optimizer: Callable[..., torch.optim.Optimizer],
    hparams: Mapping[str, Any],
    *,
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    grad_accumulation_factor: int = 1,
    brain_class: type[EpochBrain] = ClassifierBrain,
    subfolder: str = "",
) -> None:
    """Train with the Brain's ``hparams``, going on from the last checkpoint in the job's folder.

    The optimiser steps once for every ``grad_accumulation_factor`` batches.
    """
    parts = network.modules()
    if any(isinstance(m, InputNormalization) and m.norm_type == "global" for m in parts):
        raise AsvadvError("a global InputNormalization is not saved with the weights: use sentence")
    device = choose_device(job)
    if precision not in ("fp32", "bf16", *(["fp16"] if device != "cpu" else [])):
        raise AsvadvError(f"precision must be fp32, bf16 or, on a GPU, fp16; not {precision!r}")
    rank, processes = join_processes(job, device)
    run_opts = {
        "distributed_backend": "gloo" if device == "cpu" else "nccl",
        "find_unused_parameters": True,
        "device": device,
        "precision": precision,
        "max_grad_norm": max_grad_norm,
        "grad_accumulation_factor": grad_accumulation_factor,
        "noprogressbar": not job.options.progress,
    }
    saved = {"model": network, "counter": counter}
    checkpointer = AtomicCheckpointer(job.shared_folder / subfolder / "save", saved)
    settings = {**hparams, "counter": counter}
    modules = {"model": brain_class.trainee(network)}
    brain = brain_class(modules, optimizer, settings, run_opts, checkpointer)
    brain.log = job.say
    batches = own_batches(len(examples), batch_size, rank, processes, grad_accumulation_factor)
    loader = torch.utils.data.DataLoader(
        examples,
        batch_sampler=batches,
        collate_fn=PaddedBatch,
        # On a CPU the cores are better spent on the model.
        num_workers=0 if device == "cpu" else job.options.workers,
    )
    brain.fit(counter, loader)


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


def adversarial_settings(
    adversary: Any, training_loss: Any, label: str, epochs: int, **more: Any
) -> dict[str, Any]:
    """The Brain's hparams for training with an ``adversary``, which may be None."""
    if adversary is not None and more.get("clean_epochs", 0) >= epochs:
        raise AsvadvError(
            f"clean_epochs ({more['clean_epochs']}) leaves none of the {epochs} epochs to the "
            "adversary"
        )
    is_targeted = getattr(adversary, "targeted", False)
    if is_targeted and label != "label":
        raise AsvadvError(
            "the adversary is targeted, but training on speakers needs an untargeted one"
        )
    labels = {"label": label, "attack_label": "wrong_label" if is_targeted else label}
    return {"adversary": adversary, "training_loss": training_loss, **labels, **more}
