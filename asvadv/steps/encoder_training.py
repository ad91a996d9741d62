"""Training a speaker encoder, and loading it again."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv.data.excerpts import Clips, SpeakerExcerpts
from asvadv.data.speed_crops import SpeedCrops
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job, job_settings
from asvadv.files import write_text
from asvadv.models.audio_visual import AudioVisualEncoder, ViewClassifier
from asvadv.models.verifier import CosineClassifier, Verifier
from asvadv.models.weights import load_weights
from asvadv.steps.fitting import (
    check_schedule,
    find_weights,
    fit,
    watch_named_files,
)
from asvadv.steps.preparing import prepared

__all__ = ["train_encoder"]


def train_encoder(
    job: Job,
    encoder: Callable[[], nn.Module],
    loss: nn.Module,
    optimizer: Callable[..., torch.optim.Optimizer],
    lr_scheduler: Callable[..., torch.optim.lr_scheduler.LRScheduler],
    epochs: int,
    crops_per_epoch: int | None,
    crop_seconds: float,
    speeds: Sequence[float],
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    seed: int,
    grad_accumulation_factor: int = 1,
) -> None:
    """Train ``encoder()`` to tell the training speakers apart, by ``loss`` on their cosines.

    With no ``epochs`` the encoder is taken as it comes, which suits a pretrained one.
    """
    if isinstance(encoder, nn.Module):
        raise AsvadvError("the encoder is made anew by each stage: use !name: and not !new:")
    watch_named_files(job, "encoder")
    network = _seeded_encoder(job.folder)
    if epochs == 0:
        # There is no checkpoint, so this is how later jobs notice other weights.
        write_text(job.folder / "sources.txt", "\n".join(job.record.watched.values()))
        job.say("no epochs: the encoder is used as it comes")
        return
    check_schedule(epochs, batch_size, seed, grad_accumulation_factor)
    crops: SpeedCrops | SpeakerExcerpts
    if isinstance(network, AudioVisualEncoder):
        if list(speeds) != [1.0]:
            raise AsvadvError("an encoder that takes video is trained at speeds [1.0] alone")
        if reason := job.why_unusable("faces"):
            raise AsvadvError(f"{job.system} takes video, and {reason}: name it in --av-systems")
        clips = Clips.read(job.input("faces"), "train")
        crops = SpeakerExcerpts(clips, crop_seconds, network.frame_rate, crops_per_epoch, seed)
        classifier: nn.Module = ViewClassifier(network, crops.n_classes)
    else:
        data = prepared(job, "train")
        if len(data.speakers) < 2:
            raise AsvadvError("training needs two speakers or more")
        crops = SpeedCrops(data, crop_seconds, speeds, crops_per_epoch, seed)
        classifier = CosineClassifier(network, crops.n_classes)
    hparams = {
        "attack_input": "sig" if isinstance(crops, SpeedCrops) else ["audio", "video"],
        "label": "spk_id_encoded",
        "loss": loss,
        "lr_scheduler": lr_scheduler,
        "start_epoch": crops.set_epoch,
        "seed": seed,
    }
    fit(
        job,
        classifier,
        crops,
        EpochCounter(epochs),
        optimizer,
        hparams,
        batch_size=batch_size,
        precision=precision,
        max_grad_norm=max_grad_norm,
        grad_accumulation_factor=grad_accumulation_factor,
    )


def load_verifier(folder: Path, device: str = "cpu") -> Verifier:
    """The encoder that ``train_encoder`` left in a folder. Its ``hparams.yaml`` is code."""
    encoder = _seeded_encoder(folder)
    if job_settings(folder).node["epochs"]:
        load_weights(encoder, find_weights(folder), prefix="encoder.")
    return Verifier(encoder).to(device).eval()


def _seeded_encoder(folder: Path) -> nn.Module:
    """Built anew from the settings, since their ``!new:`` parts were made before any seed."""
    settings = job_settings(folder)
    torch.manual_seed(settings.node["seed"])
    return settings.part("encoder").build()()
