"""Training a speaker classifier, and loading it again."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from speechbrain.dataio.batch import PaddedBatch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.brains import AtomicCheckpointer
from asvadv.brains.speaker_id import SpeakerIdBrain
from asvadv.data import DataDir
from asvadv.data.datasets import RandomCrops
from asvadv.errors import AsvadvError
from asvadv.evaluation.identification import Classifier
from asvadv.experiment.jobs import Job
from asvadv.experiment.record import SETTINGS_FILE
from asvadv.experiment.settings import Section
from asvadv.files import read_text, write_text
from asvadv.steps.runtime import choose_device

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
) -> None:
    """Train ``model(n_classes=...)`` on random crops, going on from the last checkpoint.

    Short crops teach as much for less, but a model that never sees long ones is easily
    fooled on whole utterances. So the first ``short_crop_epochs`` may use short ones.
    """
    if epochs < 1 or batch_size < 2 or seed < 0:
        raise AsvadvError("epochs must be 1 or more, batch_size 2 or more, and seed 0 or more")
    if adversary is not None and clean_epochs >= epochs:
        raise AsvadvError(
            f"clean_epochs ({clean_epochs}) leaves none of the {epochs} epochs to the adversary"
        )
    device = choose_device(job)
    if precision not in ("fp32", "bf16", *(["fp16"] if device != "cpu" else [])):
        raise AsvadvError(f"precision must be fp32, bf16 or, on a GPU, fp16; not {precision!r}")
    data = DataDir.read(job.input("data") / "train")
    write_text(job.folder / "speakers.txt", "\n".join(data.speakers) + "\n")
    torch.manual_seed(seed)
    network = model(n_classes=len(data.speakers))
    crops = RandomCrops(data, crop_seconds, crops_per_epoch, seed)
    counter = EpochCounter(epochs)
    hparams: dict[str, Any] = {
        "adversary": adversary,
        "clean_weight": clean_weight,
        "adversarial_weight": adversarial_weight,
        "clean_epochs": clean_epochs,
        "epochs": epochs,
        "lr_scheduler": lr_scheduler,
        "crops": crops,
        "short_crop_epochs": short_crop_epochs,
        "short_crop_seconds": short_crop_seconds,
        "seed": seed,
    }
    run_opts = {
        "device": device,
        "precision": precision,
        "max_grad_norm": max_grad_norm,
        "noprogressbar": not job.options.progress,
    }
    checkpointer = AtomicCheckpointer(job.folder / "save", {"model": network, "counter": counter})
    brain = SpeakerIdBrain({"model": network}, optimizer, hparams, run_opts, checkpointer)
    brain.log = job.say
    loader = {
        "batch_size": batch_size,
        "collate_fn": PaddedBatch,
        "drop_last": len(crops) >= batch_size,
        # On a CPU the cores are better spent on the model.
        "num_workers": 0 if device == "cpu" else job.options.workers,
    }
    brain.fit(counter, crops, train_loader_kwargs=loader)


def load_classifier(folder: Path, device: str = "cpu") -> Classifier:
    """The system that ``train_classifier`` left in a folder. Its ``hparams.yaml`` is code."""
    checkpoint = AtomicCheckpointer(folder / "save").find_checkpoint() if folder.is_dir() else None
    if checkpoint is None:
        raise AsvadvError(f"{folder / 'save'}: no checkpoint to evaluate; train the system first")
    speakers = read_text(folder / "speakers.txt").split()
    model = Section.read(folder / SETTINGS_FILE).part("model").build()(n_classes=len(speakers))
    weights = checkpoint.path / "model.ckpt"
    try:
        model.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    except Exception as error:  # torch raises many kinds for a damaged file
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise AsvadvError(f"{weights}: cannot be loaded: {cause}") from error
    return Classifier(folder.name, model.to(device).eval(), speakers, device)
